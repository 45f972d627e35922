"""The eager/tolerant system as a chain on (tolerant jobs, eager jobs)."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from qenv.arrays import Array, Floats, Ints
from qenv.baselines.eager_tolerant.phases import times_before_exit
from qenv.baselines.exact.chain import Chain, Chains, require_counts_only
from qenv.baselines.exact.lattice import Levels
from qenv.baselines.policies.base import Policy
from qenv.eager_tolerant.model import EAGER, EagerTolerantModel, SubPolicy
from qenv.errors import NotApplicableError, TooLargeError

MAX_STATES = 1_000_000
MAX_TRANSITIONS = 40_000_000
_PROBE_LEVELS = (1024, 16_384)
_PROBE_TRANSITIONS = 8_000_000
_SMALL_SHARE = 1e-3
"""A share of lost jobs below this is held to the absolute error of this one."""


class _Step(NamedTuple):
    """One step under one sub-policy, by the count of eager jobs before it (and after)."""

    down: sparse.csr_array
    level: sparse.csr_array
    up: sparse.csr_array
    duration: Floats
    losses: Floats


class EagerTolerantChains(Chains):
    """The truncation has one boundary, for the tolerant jobs."""

    model: EagerTolerantModel
    safe_rule = "serve tolerant jobs fastest"
    tolerance = 1e-8
    first_levels, least_levels = (48,), (96,)

    def __init__(self, model: EagerTolerantModel, policy: Policy | None = None) -> None:
        super().__init__(model)
        require_counts_only(policy)
        for job_class in model.classes:
            if not job_class.service_shape.is_exponential:
                raise NotApplicableError(f"the sizes of {job_class.name} jobs are not exponential")
        self._phases = model.max_eager_jobs + 1
        # A step that lasts until a tolerant change can end with any count of eager jobs.
        row_length = 4 if model.decide_at == "every-event" else 2 * self._phases
        self._level_transitions = len(model.sub_policies) * self._phases * row_length
        self.require_room(self.least_levels)
        affordable = min(_PROBE_TRANSITIONS // self._level_transitions, 200_000 // self._phases)
        widest = int(np.clip(affordable, 192, _PROBE_LEVELS[1]))
        self.probe_levels = ((min(_PROBE_LEVELS[0], widest // 2),), (widest,))

    def require_room(self, levels: Levels) -> None:
        counts = levels[0] + 1
        if counts * self._phases > MAX_STATES or counts * self._level_transitions > MAX_TRANSITIONS:
            raise TooLargeError(
                f"the chain needs over {MAX_STATES:,} states or {MAX_TRANSITIONS:,} transitions"
            )

    def build(self, levels: Levels) -> Chain:
        self.require_room(levels)
        model, (most,) = self.model, levels
        observations = np.indices((most + 1, self._phases)).reshape(2, -1).T
        tolerant_jobs = observations[:, 0]
        pairs = list(zip(self._empty_steps, self._busy_steps, strict=True))
        durations = np.array([np.append(e.duration, np.tile(b.duration, most)) for e, b in pairs])
        losses = np.array([np.append(e.losses, np.tile(b.losses, most)) for e, b in pairs])
        exits = np.zeros_like(durations)
        exits[:, -self._phases :] = [busy.up.sum(axis=1) for busy in self._busy_steps]
        drain_time = (most + 1) / (self._fastest_drain[1] - model.tolerant_arrival_rate)
        return Chain(
            levels,
            observations,
            work=tolerant_jobs / model.tolerant_service_rate,
            durations=durations,
            accruals=np.stack([durations * tolerant_jobs, losses / model.eager_arrival_rate], 2),
            moves=sparse.vstack([_stack_levels(*pair, most + 1) for pair in pairs], format="csr"),
            exits=exits[..., np.newaxis],
            exit_work=exits * (most + 1) / model.tolerant_service_rate,
            excursion=drain_time * np.array([most + 1, 1]),
            least_parts=np.array([0, _SMALL_SHARE]),
        )

    def safe_actions(self, observations: Array) -> Ints:
        return np.take(self._fastest_drain[0], observations[:, EAGER].astype(int), mode="clip")

    def why_none_is_stable(self) -> str | None:
        drain_rate, arrival_rate = self._fastest_drain[1], self.model.tolerant_arrival_rate
        if drain_rate > arrival_rate * (1 + 1e-12):
            return None
        return (
            f"no use of the sub-policies serves more than {drain_rate:.4g} tolerant jobs per unit"
            f" time, and {arrival_rate:.4g} arrive"
        )

    @cached_property
    def _empty_steps(self) -> list[_Step]:
        return [_step(self.model, entry, is_busy=False) for entry in self.model.sub_policies]

    @cached_property
    def _busy_steps(self) -> list[_Step]:
        return [_step(self.model, entry, is_busy=True) for entry in self.model.sub_policies]

    @cached_property
    def _fastest_drain(self) -> tuple[Ints, float]:
        """The action for each eager count that serves an endless queue fastest, and that rate."""
        steps, phases = self._busy_steps, np.arange(self._phases)
        moves = sparse.vstack([step.down + step.level + step.up for step in steps], format="csr")
        served = np.array([step.down.sum(axis=1) for step in steps])
        durations = np.array([step.duration for step in steps]) * self.model.tolerant_service_rate
        actions = np.zeros(self._phases, dtype=np.int64)
        while True:
            # The value of no eager jobs is fixed at zero, so its column can hold the rate.
            balance = sparse.eye_array(self._phases) - moves[actions * self._phases + phases]
            time_column = sparse.csc_array(durations[actions, phases, np.newaxis])
            equations = sparse.hstack([time_column, balance.tocsc()[:, 1:]], format="csc")
            values = spsolve(equations, served[actions, phases])
            rate, values[0] = values[0], 0
            gains = served - rate * durations + (moves @ values).reshape(served.shape)
            improves = gains.max(axis=0) > gains[actions, phases] + 1e-12 * (1 + abs(values).max())
            if not improves.any():
                return actions, float(rate * self.model.tolerant_service_rate)
            actions = np.where(improves, gains.argmax(axis=0), actions)


def _step(model: EagerTolerantModel, sub_policy: SubPolicy, is_busy: bool) -> _Step:
    eager_jobs = np.arange(model.max_eager_jobs + 1)
    used = sub_policy.capacity_used(eager_jobs)
    joining = model.eager_arrival_rate * sub_policy.joining_probability(eager_jobs)
    abandoning = sub_policy.abandonment_rate(eager_jobs)
    leaving = model.eager_service_rate * used + abandoning
    arriving = np.full(len(eager_jobs), model.tolerant_arrival_rate)
    finishing = model.tolerant_service_rate * (1 - used) * is_busy
    eager_moves = sparse.diags_array([leaving[1:], joining[:-1]], offsets=[-1, 1], format="csr")
    if model.decide_at == "every-event":
        time_spent = sparse.diags_array(
            1 / (joining + leaving + arriving + finishing), format="csr"
        )
        level = time_spent @ eager_moves
    else:
        time_spent = sparse.csr_array(
            times_before_exit(eager_moves.toarray(), arriving + finishing)
        )
        level = sparse.csr_array(eager_moves.shape)
    after = np.zeros_like(eager_jobs) if model.flush else eager_jobs
    down, up = (
        time_spent @ sparse.csr_array((rates, (eager_jobs, after)), eager_moves.shape)
        for rates in (finishing, arriving)
    )
    flushed = (eager_jobs - after) * (arriving + finishing)
    loss_rates = model.eager_arrival_rate - joining + abandoning + flushed
    return _Step(down, level, up, time_spent.sum(axis=1), time_spent @ loss_rates)


def _stack_levels(empty: _Step, busy: _Step, levels: int) -> sparse.csr_array:
    def repeated(block: sparse.csr_array, rows: Ints, shift: int) -> sparse.csr_array:
        places = sparse.coo_array((np.ones(len(rows)), (rows, rows + shift)), (levels, levels))
        return sparse.kron(places, block, format="csr")

    first, others = np.arange(1), np.arange(1, levels)
    return (
        repeated(empty.level, first, 0)
        + repeated(empty.up, first, 1)
        + repeated(busy.down, others, -1)
        + repeated(busy.level, others, 0)
        + repeated(busy.up, others[:-1], 1)
    )


CHAINS = EagerTolerantChains
