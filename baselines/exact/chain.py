"""What a system gives the solver: its decision process, cut to a finite truncation of any size."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse

from qenv.arrays import Array, Floats, Ints
from qenv.baselines.exact.lattice import Activities, Levels
from qenv.baselines.exact.linear import Splitting
from qenv.baselines.policies.base import Policy
from qenv.baselines.policies.decisions import Decisions, decide
from qenv.errors import NotApplicableError
from qenv.models.base import Metrics, Model
from qenv.systems import find_system

MOST_ELIMINATED = 400_000
"""The most states that are eliminated in a chain that has sweeps."""
_WIDEST_ELIMINATED = 1000
"""The most states in a mean slice across a grid's longest side, whose factors are dense."""


@dataclass(frozen=True, eq=False)
class Chain:
    """A semi-Markov decision process on a truncation. State 0 is the start.

    A step that would leave the truncation leads nowhere, so its row of `moves` sums to less than
    one. A step may take no time, if no run of such steps comes back to a state. Arrays about steps
    are indexed by action, then state.
    """

    levels: Levels
    observations: Array
    work: Floats
    """The mean time needed to serve the queued jobs of each state."""
    durations: Floats
    accruals: Floats
    """What a step adds to the time integral of each part of the cost."""
    moves: sparse.csr_array
    """A row for each step. The columns are the next states, then the starts of `activities`."""
    exits: Floats
    """A step's probability of leaving through each boundary."""
    exit_work: Floats
    """The work present as a step leaves the truncation, times the probability that it does."""
    excursion: Floats
    """A generous figure for what each part accrues from crossing the boundary until empty."""
    activities: Activities | None = None
    decides: Array | None = None
    """The states in which a policy is asked, if not all."""
    grid: Ints | None = None
    """The job counts of one layer of states, if they have too many dimensions for elimination."""
    split: Callable[[Floats, Floats], Splitting] | None = None
    """Gives sweeps that are quicker than elimination, if the system has them. It takes a policy's
    probabilities, and a vector that is zero at the regeneration states and one elsewhere."""
    measure: Callable[[Floats, Floats], Metrics] | None = None
    """Gives the metrics from each step's share of time and the parts, if those do not fix them."""
    least_parts: Floats | float = 0.0
    """A part that is smaller than this is held to the absolute error of one this large."""

    @property
    def size(self) -> int:
        return len(self.observations)

    @cached_property
    def asked(self) -> Ints:
        """The indexes of the states in which a policy is asked."""
        return np.arange(self.size) if self.decides is None else np.flatnonzero(self.decides)

    def for_elimination(self) -> "Chain | None":
        """Return the chain without its multigrid or sweeps, if it has them and can do without."""
        if self.grid is not None:
            fits = self.size <= _WIDEST_ELIMINATED * (self.grid.max() + 1)
        else:
            fits = self.split is not None and self.size <= MOST_ELIMINATED
        return replace(self, grid=None, split=None) if fits else None

    def landing_values(self, values: Floats) -> Floats:
        """Return the expected value of the next state for each column of `moves`."""
        if self.activities is None:
            return values
        return np.concatenate([values, self.activities.expect(values)])

    def arriving_mass(self, landed: Floats) -> Floats:
        """Return the mass that reaches each state from a mass on the columns of `moves`."""
        if self.activities is None:
            return landed
        return landed[: self.size] + self.activities.carry(landed[self.size :])

    def look_ahead(self, values: Floats) -> Floats:
        """Return the expected value of the state after each step."""
        return (self.moves @ self.landing_values(values)).reshape(self.durations.shape)


class Chains(ABC):
    """A model's chains, one for each truncation: the class `CHAINS` of `baselines.<system>.chain`.

    Given a `policy`, they also track whatever it remembers. The constructor raises
    `NotApplicableError` if the counts are not a Markov state.
    """

    tolerance: float
    """The relative error at which the truncation stops growing."""
    safe_rule: str
    """The name of what `safe_actions` does."""
    first_levels: Levels
    least_levels: Levels
    """A truncation that even a good policy should need, so that refusal can come at once."""
    probe_levels: tuple[Levels, ...] = ()
    """The growing truncations on which to look for instability. Empty if every policy is stable."""
    extrapolates: bool = False
    """Whether large truncations are so dear that what they miss is better estimated."""
    holds_parts: bool = True
    """Whether an extrapolated estimate holds each part to the tolerance, or only the cost."""

    def __init__(self, model: Any, policy: Policy | None = None) -> None:
        if model.cycle is not None:
            raise NotApplicableError("the arrival rates follow a cycle")
        if not model.has_poisson_arrivals:
            raise NotApplicableError("the arrivals are not Poisson")
        self.model = model

    @abstractmethod
    def build(self, levels: Levels) -> Chain:
        """Return the chain on this truncation, or raise `TooLargeError` before filling memory."""

    @abstractmethod
    def require_room(self, levels: Levels) -> None:
        """Raise `TooLargeError` if the chain on this truncation passes the size limit."""

    @abstractmethod
    def safe_actions(self, observations: Array) -> Ints:
        """Apply a rule that is stable if any is. The optimum follows it outside its truncation."""

    def to_actions(self, indexes: Ints) -> Ints:
        """Return the environment's action for each of the chain's."""
        return indexes

    def playable(self, chain: Chain, actions: Ints) -> Ints:
        """Return actions as good as these optimal ones, which the environment follows alike."""
        return actions

    def forced_to_idle(self, chain: Chain) -> Array | None:
        """Mark the steps after which the environment takes the last action without asking."""
        return None

    def as_obeyed(self, states: Ints, actions: Ints) -> Ints:
        """Return the environment's actions, less what it overrules in a policy's own states."""
        return actions

    def why_none_is_stable(self) -> str | None:
        """Say why no policy is stable, if that is so although the load is below one."""
        return None

    def extents(self, chain: Chain) -> Floats:
        """Return how far out each state lies: its count at each queue, then its work."""
        return np.column_stack([chain.observations[:, self.model.queued_classes], chain.work])

    def action_probabilities(self, chain: Chain, policy: Policy) -> Floats:
        """Return the probability that `policy` takes each action in each state."""
        observations = chain.observations[chain.asked]
        probabilities = np.zeros(chain.durations.shape)
        probabilities[0] = 1
        decisions = decide(self.model, policy, observations)
        probabilities[:, chain.asked] = self.as_probabilities(decisions, observations).T
        return probabilities

    def as_probabilities(self, decisions: Decisions, observations: Array) -> Floats:
        """Return, one row to an observation, probabilities that act as each decision does."""
        if decisions.kind == "weights":
            raise NotApplicableError(f"the {self.model.system} system takes no weight actions")
        if decisions.kind == "stochastic":
            return decisions.values
        return decisions.action_set.one_hot(decisions.values)

    def conservation_law(self) -> tuple[Floats, float] | None:
        """Return weights under which the parts have the same sum for every policy, and the sum."""
        return None


def chains_for(model: Model, policy: Policy | None = None) -> Chains:
    """Return the chains of `model`, or raise an error that says why it has none."""
    module = import_module(f"qenv.baselines.{find_system(model.system).package}.chain")
    return module.CHAINS(model, policy)


def require_counts_only(policy: Policy | None) -> None:
    """Refuse a policy that reads more than the counts."""
    if policy is not None and policy.observe != "counts":
        raise NotApplicableError(
            f"the policy {policy.name} reads ages or memory that the chain does not hold"
        )
