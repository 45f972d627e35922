"""Whether a policy is pure: its answer for an observation depends on that observation alone.

The exact method and the simulator ask about states in any order and reuse the answers, so they are
right only for a pure policy. A user's policy is probed before either is chosen, and each answer
that they then use is verified.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from qenv.arrays import Array, Floats
from qenv.baselines.policies.base import Policy, Proxy
from qenv.baselines.policies.decisions import PROBES, Decisions, decide, probe_observations
from qenv.baselines.policies.global_state import generator_states, seed_global_generators
from qenv.baselines.policies.snapshot import Snapshot, borrowed
from qenv.errors import InputError, NotApplicableError
from qenv.models.base import Model

_ROUNDING = 1e-4
"""Networks in single precision round differently in batches of different sizes."""
_CALLS, _CALLS_IF_IT_CHANGES = 256, 20_000
_ROWS, _REMEMBERED_ROWS = 32, 64
LONGEST_PROBE = 2**14


class ImpurePolicyError(Exception):
    """A policy gave two answers for one observation."""

    def __init__(self, policy: Policy) -> None:
        super().__init__(
            f"{policy.name} gave two answers for one observation: it has a memory, draws at"
            " random with no `probabilities`, or lets the rows of a batch affect each other"
        )


class Verified(Proxy):
    """A policy that is asked everything again: in another order, and beside earlier questions.

    Small batches are gathered and asked again together, so call `verify` after the last.
    """

    def __init__(self, model: Model, policy: Policy) -> None:
        super().__init__(policy)
        self._model, self._generator = model, np.random.default_rng(0)
        self._asked: list[tuple[Array, Array]] = []
        self._unverified = 0

    def act(self, observations: Array) -> Array:
        return self._decide(observations).to_actions(self._generator)

    def probabilities(self, observations: Array) -> Floats:
        return self._decide(observations).values

    def verify(self) -> None:
        """Raise `ImpurePolicyError` unless the answers since the last call are given again."""
        if not self._unverified:
            return
        rows, answers = map(np.concatenate, zip(*self._asked, strict=True))
        order = self._generator.permutation(len(rows))
        self._ask_again(rows[order], answers[order])
        kept = order[:_REMEMBERED_ROWS]
        self._asked, self._unverified = [(rows[kept], answers[kept])], 0

    def _decide(self, observations: Array) -> Decisions:
        decisions = decide(self._model, self.policy, observations)
        self._asked.append((observations, decisions.values))
        self._unverified += len(observations)
        if len(observations) > PROBES:
            # A new size makes many policies forget, and a part has other means and maxima.
            order = self._generator.permutation(len(observations))
            for chosen in order, np.arange(len(observations) // 8):
                self._ask_again(observations[chosen], decisions.values[chosen])
            kept = order[:_REMEMBERED_ROWS]
            self._asked[-1] = observations[kept], decisions.values[kept]
        if self._unverified > PROBES:
            self.verify()
        return decisions

    def _ask_again(self, observations: Array, answers: Array) -> None:
        if not are_same(decide(self._model, self.policy, observations).values, answers):
            raise ImpurePolicyError(self.policy)


def are_same(answers: Array, others: Array) -> bool:
    """Return whether two arrays of actions, weights or probabilities differ only by rounding."""
    return bool(np.abs(answers - others).max(initial=0) <= _ROUNDING)


def find_impurity(model: Model, policy: Policy) -> str | None:
    """Say why a policy is not pure, if probing a copy of it shows that."""
    if policy.needs_rollout or not policy.runs_users_code:
        return policy.needs_rollout
    short, impurity = probe_observations(model, policy.observe), None
    with borrowed(policy) as snapshot:
        first = decide(model, twin := snapshot.copy(), short).values
        try:
            _ask_again_and_again(model, twin, *_add_long_queues(model, twin, short, first))
        except ImpurePolicyError as error:
            impurity = str(error)
        except InputError as error:
            impurity = f"{policy.name} fails when the size of the batch changes ({error})"
        snapshot.rewind()
        seed_global_generators(0)
        if are_same(decide(model, snapshot.copy(), short).values, first):
            return impurity
        _require_separate_copies(snapshot)
    return (
        f"{policy.name} answers in a way that no seed repeats, so it is taken on trust that it"
        " draws at random, and that the rows of a batch do not affect each other"
    )


def _require_separate_copies(snapshot: Snapshot) -> None:
    """Refuse a policy whose copies have answered differently, unless they share nothing."""
    if cause := snapshot.describe_sharing():
        raise NotApplicableError(
            f"{snapshot.original.name} has a memory that cannot be copied ({cause}), and each run"
            " needs its own. Keep it in plain data in a closure or an instance, or take it back as"
            " an argument named state; draw only from generators that the policy holds"
        )


def _add_long_queues(
    model: Model, policy: Policy, short: Array, answers: Array
) -> tuple[Array, Array]:
    """Return probes of short and long queues with their answers, or of short ones if it must be."""
    mixed = probe_observations(model, policy.observe, LONGEST_PROBE)
    try:
        return mixed, decide(model, policy, mixed).values
    except InputError:  # A table may end where its queues never get to.
        return short, answers


def _ask_again_and_again(model: Model, policy: Policy, rows: Array, answers: Array) -> None:
    generator = np.random.default_rng(0)

    def ask(size: int, calls: int = 1) -> None:
        for _ in range(calls):
            chosen = generator.integers(len(rows), size=size)
            if not are_same(decide(model, policy, rows[chosen]).values, answers[chosen]):
                raise ImpurePolicyError(policy)

    def state() -> tuple[Any, ...]:
        return generator_states(), Snapshot(policy).state

    ask(len(rows), 4)
    ask(1, _ROWS)
    ask(_ROWS, _CALLS // 2)
    before = state()
    ask(_ROWS, _CALLS // 2)
    # A count of calls or a generator may be harmless, or may show only once in thousands of calls.
    if state() != before:
        ask(_ROWS, _CALLS_IF_IT_CHANGES)


def mixes_rows(policy: Policy, answer: Callable[[Any, Array], Array], rows: int) -> bool:
    """Return whether a policy's answers in one row of a batch depend on the other rows.

    Copies are given a series of batches, by `answer(copy, indexes)` into so many `rows`. Two get
    the same, and must agree. For two, half the rows differ. The last gets one row fewer.
    """
    generator, places = np.random.default_rng(0), np.arange(_ROWS)
    kept_rows = [places, places, places[::2], places[1::2], places[:-1]]
    has_mixed = has_drawn = False
    with borrowed(policy) as snapshot:
        twins = [snapshot.copy() for _ in kept_rows]
        own = Snapshot(twins[-1]).generators
        for step in range(64):
            chosen, others = generator.integers(rows, size=(2, _ROWS))
            batches = [np.where(np.isin(places, kept), chosen, others) for kept in kept_rows[:-1]]
            answers = {}
            # In a fixed order, a count that the copies share could come round to the same value.
            for k in generator.permutation(len(twins)):
                snapshot.rewind()
                seed_global_generators(step)
                undrawn = k == len(batches) and generator_states(own)
                answers[k] = answer(twins[k], [*batches, chosen[:-1]][k])[kept_rows[k]]
                has_drawn |= bool(undrawn) and generator_states(own) != undrawn
            agree = [are_same(answers[k], answers[0][kept]) for k, kept in enumerate(kept_rows)]
            if not agree[1]:
                _require_separate_copies(snapshot)
                return False
            # The size of a batch moves all later draws, so the last copy counts only without any.
            has_mixed |= not all(agree[:-1] if has_drawn else agree)
    return has_mixed
