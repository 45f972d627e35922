"""Replications in which the agent is asked at every step, about all environments at once."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qenv.arrays import Floats
from qenv.baselines.policies.base import Policy
from qenv.baselines.rollout.actors import choose_actor
from qenv.errors import InputError, QenvError
from qenv.kernel.tally import Tally
from qenv.models.base import Model
from qenv.traces.trace import Trace


class Rollout:
    """Row i of every batch is environment i, from the first step to the last.

    No environment waits for another, so each one's totals are kept as it passes each of `times`.
    """

    asks_every_step = True

    def __init__(
        self,
        model: Model,
        policy: Policy,
        replications: int,
        seed: int,
        trace: Trace | None = None,
        times: Sequence[float] = (),
    ) -> None:
        self._model, self._policy = model, policy
        self._actor = choose_actor(model, policy, replications, seed)
        self.envs = self._actor.make_envs(replications, seed, trace)
        self.batches = self.envs.batches
        self._times = np.array([*times, math.inf])
        self._passed = np.zeros(replications, int)
        self._next_times = self._times[self._passed]
        self._kept = [self.envs.totals() for _ in times]
        self._steps = 0
        self._seen = self._call_wrappers(self.envs.reset)

    def step(self) -> None:
        """Let the agent take one step in every environment."""
        self._seen = self._call_wrappers(self.envs.step, self._actor.act(self._seen, self.envs))
        self._steps += 1
        if (self.envs.times() >= self._next_times).any():
            self._keep_totals()

    def totals_at(self, time: float, max_steps: int) -> Tally | None:
        place = int(np.searchsorted(self._times, time))
        is_trace = math.isinf(time)
        while not (self.envs.has_ended if is_trace else self._passed.min() > place):
            if self._steps >= max_steps:
                return None
            self.step()
        return self.totals() if is_trace else self._kept[place]

    def totals(self) -> Tally:
        return self.envs.totals()

    def observations(self) -> Floats:
        return self.envs.raw_observations().astype(float)

    def _keep_totals(self) -> None:
        passed, totals = np.searchsorted(self._times, self.envs.times(), "right"), self.totals()
        for place, kept in enumerate(self._kept):
            rows = (self._passed <= place) & (place < passed)
            for old, new in zip(kept, totals, strict=True):
                old[rows] = new[rows]
        self._passed, self._next_times = passed, self._times[passed]

    def _call_wrappers(self, call: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return call(*arguments)
        except InputError as error:
            raise InputError(f"policy {self._policy.name}: {error}") from None
        except QenvError:
            raise
        except Exception as error:
            raise InputError(
                f"a wrapper of {self._policy.name} raised {type(error).__name__}: {error}; if it is"
                " a copy that depends on the number of environments, pass a function that makes it"
                " in wrappers=[...]"
            ) from error
