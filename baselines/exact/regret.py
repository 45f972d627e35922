"""Where a policy loses: its gap to the optimum, split exactly among the states."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qenv.arrays import Floats, Ints
from qenv.baselines.exact.chain import chains_for
from qenv.baselines.exact.chain_values import search
from qenv.baselines.exact.occupation import OccupationMeasure
from qenv.baselines.exact.optimum import solve
from qenv.baselines.exact.policy_evaluation import Undecided
from qenv.baselines.exact.policy_iteration import Optimiser, step_costs
from qenv.baselines.exact.stability import Unstable
from qenv.baselines.exact.table import StateIndex
from qenv.baselines.exact.visits import occupy, visited_states
from qenv.baselines.policies.base import Policy
from qenv.errors import NotApplicableError
from qenv.models.base import Model
from qenv.numerics import with_numpy_defaults

_TIE = 1e-7
"""Actions tie if a step's disadvantage is below this share of the optimal cost of its time."""


class CostlyState(NamedTuple):
    """One row of a `Regret`."""

    observation: tuple[int, ...]
    regret: float
    decision_rate: float
    chosen: int
    best: int


@dataclass(frozen=True, eq=False)
class Regret:
    """A policy's loss in each state where it decides, one to a row."""

    observations: Ints
    regrets: Floats
    """Decisions per unit time, times their disadvantage, over the optimal cost."""
    decision_rates: Floats
    chosen: Ints
    """The policy's action; if it mixes several, the one that loses most, if any does."""
    best: Ints
    """An optimal action: the chosen one, if that is among them."""
    gap: float
    """The policy's cost over the optimum, minus one. The regrets sum to it."""
    optimal_share: float
    """The share of decisions that are optimal, ties included."""

    def costliest(self, n: int = 10) -> list[CostlyState]:
        """Return up to `n` states that lose anything, the worst first."""
        return [
            CostlyState(
                tuple(self.observations[row].tolist()),
                float(self.regrets[row]),
                float(self.decision_rates[row]),
                int(self.chosen[row]),
                int(self.best[row]),
            )
            for row in np.argsort(-self.regrets, kind="stable")[:n]
            if self.regrets[row] > 0
        ]


@with_numpy_defaults
def regret(model: Model, policy: Policy) -> Regret:
    """Split the gap of `policy` by state. Raises `NotApplicableError` unless it is stable."""
    if model.action_set.is_vector:
        raise NotApplicableError("regrets are not worked out for the joint actions of stations")
    optimum, equipped = solve(model), policy.equip(model)
    if optimum.policy is None:
        raise NotApplicableError(f"there is no optimum to compare with: {optimum.reason}")
    try:
        occupation = occupy(equipped, policy)
    except (Unstable, Undecided) as verdict:
        raise NotApplicableError(f"only a stable policy has regrets: {verdict}") from None
    gap = float(model.cost_weights @ occupation.parts / optimum.cost - 1)
    losses = chains_for(equipped).disadvantages(occupation.chain)
    if losses is None:
        occupation, losses = _disadvantages_by_iteration(model, equipped, occupation)
    chain, rates = occupation.chain, occupation.rates
    losses = np.where(np.abs(losses) <= _TIE * optimum.cost * chain.durations, 0, losses)
    rows = np.intersect1d(visited_states(occupation), chain.asked)
    observations, rates, losses = chain.observations[rows], rates[:, rows], losses[:, rows]
    shortfalls, columns = rates * losses / optimum.cost, np.arange(len(rows))
    chosen = np.where(shortfalls.max(axis=0) > 0, shortfalls.argmax(axis=0), rates.argmax(axis=0))
    best = optimum.policy(observations)
    on_menu = losses[: len(model.action_names)]
    best = np.where(losses[best, columns] > 0, on_menu.argmin(axis=0), best)
    return Regret(
        observations,
        regrets=shortfalls.sum(axis=0),
        decision_rates=rates.sum(axis=0),
        chosen=chosen,
        best=np.where(losses[chosen, columns] > 0, best, chosen),
        gap=gap,
        optimal_share=float(1 - rates[losses > 0].sum() / rates.sum()),
    )


def _disadvantages_by_iteration(
    model: Model, equipped: Model, occupation: OccupationMeasure
) -> tuple[OccupationMeasure, Floats]:
    """Return the occupation and each step's disadvantage, on a truncation that suits the optimum.

    An action that the policy adds to the menu can beat the optimum, and then has a negative one.
    """
    chains, equipped_chains = chains_for(model), chains_for(equipped)
    optimiser = Optimiser(chains)
    optimum_levels = search(optimiser).occupation.chain.levels
    levels = tuple(np.maximum(optimum_levels, occupation.chain.levels).tolist())
    best = optimiser.optimise(chains.build(levels), model.cost_weights)
    chain = best.chain if equipped == model else equipped_chains.build(levels)
    if chain.size != best.chain.size:
        raise NotApplicableError("the policy's own actions lead to states that the optimum lacks")
    steps = best.values.of_steps(chain, step_costs(chains, chain, model.cost_weights))
    losses = steps - steps[: len(model.action_names)].min(axis=0)
    losses[np.abs(losses) <= best.values.resolution] = 0
    rates = np.zeros_like(losses)
    rates[:, StateIndex(chain.observations).find(occupation.chain.observations)] = occupation.rates
    return OccupationMeasure(chain, rates), losses
