"""The online track: one path from an empty system, on which every mistake is charged."""

import math
from array import array
from typing import Any

import numpy as np

from qenv.arrays import Array, Floats
from qenv.baselines.exact.optimum import solve
from qenv.baselines.policies.base import Policy
from qenv.baselines.policies.decisions import Decisions, decide
from qenv.baselines.policies.registry import make_policy
from qenv.baselines.policies.searched import BEST_RULE
from qenv.baselines.policies.snapshot import borrowed
from qenv.baselines.scoring.occupancy import reads_only_counts
from qenv.envs.making import make_env
from qenv.errors import InputError, NotApplicableError, TooLargeError
from qenv.models.base import Model

DEFAULT_JOBS = 10_000
_CURVE_POINTS = 50


class PathEnded(BaseException):
    """Stops a learner that goes on after its path was truncated."""


class OnlinePath:
    """The single episode of a run, which lasts for the mean time of `jobs` arrivals.

    `seed` alone fixes its jobs, so that all who take it on one seed meet the same ones.
    """

    def __init__(self, model: Model, seed: int, jobs: int) -> None:
        from qenv.baselines.simulation.plan import job_pace

        self._model, self._seed, self._jobs = model, seed, jobs
        self._horizon, self._width = jobs / job_pace(model), len(model.count_names)
        self.env: Any = None
        self.has_ended, self.attempts = False, 0
        self._observation: Array | None = None
        self._idle = np.array(model.action_set.sizes) - 1
        self._has_idled = np.zeros(len(self._idle), bool)
        self._decisions: dict[tuple[bytes, bytes], int] = {}
        """A number for each pair of counts and action that was met. Most recur."""
        self._taken, self._costs, self._durations = array("q"), array("d"), array("d")

    @property
    def steps(self) -> int:
        return len(self._taken)

    def open(self, model: Model | None = None, **options: Any) -> Any:
        """Return the environment, of the path's model or of one with a policy's added actions."""
        if self.env is not None:
            raise InputError("online, there is one environment, so make_env can be called once")
        endless = options.pop("horizon", math.inf) == math.inf
        if not endless or options.pop("max_episode_steps", None) not in (None, -1):
            raise InputError(
                "online, the path has its own length: drop horizon and max_episode_steps"
            )
        self.env = make_env(model or self._model, horizon=self._horizon, **options)
        # On the environment itself, since a wrapper would be passed by through `unwrapped`.
        self.env.reset, self.env.step = self._reset, self._step
        return self.env

    def _reset(self, *, seed: Any = None, options: Any = None) -> tuple[Array, dict[str, Any]]:
        if self.has_ended:
            raise PathEnded
        if self.steps or options:
            raise InputError("online, the path starts empty and cannot be restarted")
        observation, info = type(self.env).reset(self.env, seed=self._seed)
        self._observation = observation.copy()
        return observation, info

    def _step(self, action: Any) -> tuple[Any, ...]:
        if self.has_ended:
            raise PathEnded
        self.attempts += 1
        observation, reward, _, self.has_ended, info = step = type(self.env).step(self.env, action)
        assert self._observation is not None
        if len(self._idle) > 1:  # A station that chose to idle stays so for the rest of an instant.
            action = np.where(self._has_idled, self._idle, action)
            self._has_idled = (action == self._idle) & (info["duration"] == 0)
        key = self._observation[: self._width].tobytes(), np.asarray(action, float).tobytes()
        self._taken.append(self._decisions.setdefault(key, len(self._decisions)))
        self._costs.append(-(reward if isinstance(reward, float) else self._weigh(reward)))
        self._durations.append(info["duration"])
        self._observation = observation.copy()
        return step

    def _weigh(self, parts: Floats) -> float:
        return float(self._model.cost_weights @ parts)

    def finish(self, policy: Policy) -> None:
        """Let a policy act for all that is left of the path."""
        if self.has_ended:
            return
        model = policy.equip(self._model)
        if self.env is None:
            self.open(model, observe=policy.observe, actions=policy.actions)
        config, width = self.env.config, len(model.observation_names(policy.observe))
        if (model, policy.actions == "weights") != (config.model, config.weighted) or (
            width > config.width
        ):
            raise InputError(
                f"{policy.name} cannot finish the path in its learner's environment, which lacks"
                " its observations or actions; make that with them, or step until truncated"
            )
        generator, actions = np.random.default_rng(self._seed), model.action_set
        answers: dict[bytes, Decisions] = {}
        with borrowed(policy, self._seed) as snapshot:
            is_reusable = reads_only_counts(model, snapshot.copy())
            (policy := snapshot.copy() if policy.runs_users_code else policy).begin_rollout()
            seen = self._reset()[0] if self._observation is None else self._observation
            while not self.has_ended:
                key = seen[: self._width].tobytes() if is_reusable else b""
                if not is_reusable or key not in answers:
                    answers[key] = decide(model, policy, seen[np.newaxis, :width], actions)
                seen = self._step(answers[key].to_actions(generator)[0])[0]

    def regret(self) -> dict[str, Any]:
        """Return the fields of a finished path: its regret, how that was found, and its growth."""
        times, costs = np.cumsum(self._durations), np.cumsum(self._costs)
        marks = np.linspace(0, times[-1], _CURVE_POINTS + 1)[1:]
        try:
            solution = solve(self._model)
        except (NotApplicableError, TooLargeError):
            rival = OnlinePath(self._model, self._seed, self._jobs)
            rival.finish(make_policy(self._model, BEST_RULE))
            least = np.interp(marks, np.cumsum(rival._durations), np.cumsum(rival._costs))
            method, regrets = "cost against best-rule", np.interp(marks, times, costs) - least
        else:
            if not solution.stable:
                return {}
            least, advantages = solution.cost * marks, self._advantages(solution)
            method, regrets = "advantages", np.interp(marks, times, np.cumsum(advantages))
            if np.isnan(advantages).any():
                method, regrets = "cost against the optimum", np.interp(marks, times, costs) - least
        points = zip(marks.tolist(), regrets.tolist(), strict=True)
        return {
            "regret": float(regrets[-1]),
            "relative_regret": float(regrets[-1] / least[-1]) if least[-1] else None,
            "regret_method": method,
            "regret_curve": [{"time": time, "regret": regret} for time, regret in points],
        }

    def _advantages(self, solution: Any) -> Floats:
        """Return that of each step; NaN where the path left the states whose values are known."""
        counts, actions = map(b"".join, zip(*self._decisions, strict=True))
        observations = np.frombuffer(counts, np.float32).reshape(-1, self._width)
        taken = np.frombuffer(actions).reshape(-1, *self.env.action_space.shape)
        taken = taken.astype(self.env.action_space.dtype)
        try:
            return solution.value_function.advantages(observations, taken, self.env.model)[
                self._taken
            ]
        except (NotApplicableError, TooLargeError):
            return np.full(self.steps, np.nan)
