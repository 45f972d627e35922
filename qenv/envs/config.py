"""An environment's configuration: its checked options, its spaces and its starting states."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np
from gymnasium import spaces

from qenv.arrays import Actions, Floats, Observe
from qenv.errors import InputError, check_keywords, describe_unknown
from qenv.kernel.batch import Batch
from qenv.models.base import MAX_JOBS, Model
from qenv.scenarios import Scenario, load_scenario
from qenv.systems import find_system

Reward = Literal["scalar", "vector"]
RENDER_MODES = ("ansi", "rgb_array")
ARRIVALS_PER_EPISODE = 1000

OPTIONS = ("scenario", "horizon", "observe", "actions", "reward", "trace", "records", "render_mode")
_LARGEST = float(np.finfo(np.float32).max)


class EnvConfig:
    """Everything about an environment that its single and vector forms share."""

    def __init__(
        self,
        system_name: str,
        /,
        scenario: Scenario | None = None,
        *,
        horizon: float | None = None,
        observe: Observe = "counts",
        actions: Actions = "discrete",
        reward: Reward = "scalar",
        trace: Any = None,
        records: bool = False,
        render_mode: str | None = None,
        **fields: Any,
    ) -> None:
        self.model = _load_model(system_name, scenario, fields)
        self.observe: Observe = _choose("observe", observe, get_args(Observe))
        self.weighted = _choose("actions", actions, get_args(Actions)) == "weights"
        if self.weighted and not self.model.takes_weights:
            raise InputError(f"actions: the {system_name} system has only discrete actions")
        self.vector_reward = _choose("reward", reward, get_args(Reward)) == "vector"
        self.render_mode = check_render_mode(render_mode)
        if not isinstance(records, bool | np.bool_):
            raise InputError(f"records: should be True or False, got {records!r:.60}")
        self.records = bool(records)
        self.trace = None
        if trace is not None:
            from qenv.traces.reading import read_trace

            self.trace = read_trace(trace, self.model)
        self.horizon = self._default_horizon() if horizon is None else check_horizon(horizon)
        self.width = len(self.model.observation_names(self.observe))
        self.action_set = self.model.action_set

    @property
    def replays_once(self) -> bool:
        """Whether an episode is one pass over a trace, from an empty system."""
        return self.trace is not None and not self.trace.repeats

    def _default_horizon(self) -> float:
        if self.replays_once:
            return math.inf
        return ARRIVALS_PER_EPISODE / self.model.queued_arrival_rate

    def make_batch(self, size: int) -> Batch:
        batch = Batch(self.model, size, weighted=self.weighted, trace=self.trace)
        batch.setup["horizon"] = self.horizon
        return batch

    def observation_space(self) -> spaces.Box:
        high = np.full(self.width, _LARGEST, np.float32)
        limits = self._state_limits()
        high[: len(limits)] = limits
        return spaces.Box(np.zeros_like(high), high)

    def action_space(self) -> spaces.Space[Any]:
        if self.weighted:
            return spaces.Box(-1, 1, (self.model.class_count,))
        return self.action_set.space()

    def reward_space(self) -> spaces.Box:
        """Return the space of the vector reward."""
        return spaces.Box(-np.inf, 0, (self.model.part_count,), np.float64)

    def starting_states(self, options: Mapping[str, Any] | None, size: int) -> Floats:
        """Return the checked state of each of `size` envs that reset's `options` ask for."""
        for option in options or ():
            if option != "state":
                raise InputError(describe_unknown("reset option", option, ["state"]))
        limits, given = self._state_limits(), (options or {}).get("state")
        if given is None:
            return np.zeros((size, len(limits)))
        if self.replays_once:
            raise InputError("state: a trace is replayed from an empty system")
        states = self._shape_states(given, size, len(limits))
        valid = (states >= 0) & (states <= limits)
        counts = states[:, : len(self.model.count_names)]
        valid[:, : counts.shape[1]] &= counts == np.floor(counts)
        if not valid.all():
            index, entry = np.argwhere(~valid)[0]
            number = "a whole number" if entry < counts.shape[1] else "a number"
            raise InputError(
                f"state: {self.model.observation_names()[entry]} must be {number} from 0 to"
                f" {limits[entry]}, got {states[index, entry]:g}"
            )
        if (excess := states > self.model.make_feasible(states)).any():
            name = self.model.count_names[np.argwhere(excess)[0, 1]]
            is_jobs = np.argwhere(excess)[0, 1] < self.model.class_count
            limit = (
                "its waiting room and its jobs in service"
                if is_jobs
                else "the jobs and the servers"
            )
            raise InputError(f"state: {name} is more than {limit} allow")
        if states[:, : self.model.class_count].sum(axis=1).max() > MAX_JOBS:
            raise InputError(f"state: a system holds at most {MAX_JOBS:,} jobs in all")
        return states

    def _shape_states(self, given: Any, size: int, entries: int) -> Floats:
        try:
            states = np.asarray(given, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"state: expected an observation, got {given!r:.60}") from None
        if states.shape[:-1] not in ((), (size,)) or states.shape[-1:] not in (
            (entries,),
            (self.width,),
        ):
            raise InputError(
                f"state: expected {', '.join(self.model.observation_names())}"
                f"{f' for each of {size} envs' * (size > 1)}, got shape {states.shape}"
            )
        return np.array(np.broadcast_to(states[..., :entries], (size, entries)), order="C")

    def _state_limits(self) -> tuple[int, ...]:
        return self.model.count_limits + ((1,) if self.model.cycle else ())


def _load_model(system_name: str, scenario: Scenario | None, fields: dict[str, Any]) -> Model:
    system = find_system(system_name)
    if isinstance(scenario, Mapping):
        scenario = {"system": system_name, **scenario}
    known = [*system.model_class.model_fields, *OPTIONS]
    check_keywords(system.env_id, "field or option", fields, known)
    model = load_scenario(system.default_scenario if scenario is None else scenario, **fields)
    if model.system != system_name:
        raise InputError(
            f"{system.env_id} cannot run a scenario of the {model.system} system;"
            f" use {find_system(model.system).env_id}"
        )
    return model


def _choose(option: str, given: Any, choices: tuple[str, ...]) -> Any:
    if not isinstance(given, str) or given not in choices:
        raise InputError(f"{option}: {describe_unknown('value', given, choices)}")
    return given


def check_render_mode(mode: Any) -> str | None:
    """Return `mode`, or raise an error that names the choices."""
    return mode and _choose("render_mode", mode, RENDER_MODES)


def check_horizon(horizon: Any) -> float:
    """Return `horizon` as a float, or raise an error that names it."""
    if isinstance(horizon, bool) or not isinstance(horizon, Real) or not float(horizon) > 0:
        raise InputError(f"horizon: should be a time above 0, got {horizon!r}")
    return float(horizon)
