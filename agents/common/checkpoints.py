"""What a trainer tells its caller on the way: progress, about ten checkpoints, and any warning."""

import logging
from collections.abc import Callable

from qenv.agents.agent import Agent
from qenv.agents.training import Progress
from qenv.envs.step_counting import StepCounter

CHECKPOINTS, REPORTS = 10, 100


class Checkpoints:
    """Follows a run of `total` steps. `snapshot(steps)` returns the agent as it then stands."""

    def __init__(
        self,
        total: int,
        snapshot: Callable[[int], Agent],
        progress: Progress | None,
        counter: StepCounter,
    ) -> None:
        self._total, self._snapshot, self._progress = total, snapshot, progress
        self._checkpoints: list[tuple[int, Agent]] = []
        self._last, self._counter = -total, counter

    def reach(self, steps: int) -> None:
        """Note that `steps` steps are done. Call it first with 0, for the untrained agent."""
        if steps >= self._total:
            return
        if self._passes(steps, CHECKPOINTS):
            self._checkpoints.append((steps, self._take(steps)))
        if self._progress and self._passes(steps, REPORTS):
            self._progress(steps, self._total)
        self._last = steps

    def _take(self, steps: int) -> Agent:
        agent = self._snapshot(steps)
        agent.total_steps = self._counter.steps
        return agent

    def _passes(self, steps: int, parts: int) -> bool:
        return steps * parts // self._total > self._last * parts // self._total

    def finish(self, steps: int, warning: str | None) -> Agent:
        """Return the trained agent, whose last checkpoint is its own policy. Log its `warning`."""
        agent = self._take(steps)
        agent.warning = warning
        earlier = [checkpoint for checkpoint in self._checkpoints if checkpoint[0] < steps]
        agent.checkpoints = (*earlier, (steps, self._take(steps)))
        if self._progress:
            self._progress(min(steps, self._total), self._total)
        log_warning(agent)
        return agent


def log_warning(agent: Agent) -> None:
    """Log the `warning` of a trained agent, if it has one."""
    if agent.warning:
        message = "qenv: the %s agent for %s is unreliable: %s"
        logging.getLogger("qenv").warning(message, agent.name, agent.model.title, agent.warning)
