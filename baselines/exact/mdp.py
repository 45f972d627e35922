"""The truncated decision process, written out for any other solver."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from qenv.arrays import Array, Floats, Ints
from qenv.baselines.exact.chain import Chain, chains_for
from qenv.baselines.exact.chain_values import ChainValues
from qenv.baselines.exact.lattice import Activity
from qenv.baselines.exact.optimum import chains_to_optimise, solve
from qenv.baselines.exact.policy_evaluation import estimate_policy
from qenv.baselines.exact.policy_iteration import Optimiser, step_costs
from qenv.baselines.exact.table import StateIndex
from qenv.errors import NotApplicableError, TooLargeError
from qenv.models.base import Model
from qenv.numerics import with_numpy_defaults
from qenv.scenarios import Scenario, load_scenario

MAX_TRANSITIONS = 40_000_000
_NEGLIGIBLE = 1e-16
"""Arrivals during one activity that are less likely than this are left out."""
_SAMPLED_CELLS = 100


@dataclass(frozen=True, eq=False, repr=False)
class DecisionProcess:
    """A finite semi-Markov decision process, whose cost per unit time is to be minimised."""

    observations: Ints
    """A row of counts for each state. State 0 is the start."""
    actions: Ints
    """The environment's actions. Of those that differ by a swap of identical stations, only one."""
    transitions: tuple[sparse.csr_array, ...]
    """For each action, the probability of each next state (column). Every row sums to one."""
    costs: Floats
    """The mean cost of a step, by state and action, with any charge for leaving the truncation."""
    durations: Floats
    """The mean time of a step, by state and action."""
    mask: Array
    """The actions that `action_masks()` allows, by state. Any other acts as one of those does."""
    optimum: float
    """The least cost per unit time of this process. It is near to that of `solve`."""

    def __repr__(self) -> str:
        return f"DecisionProcess({len(self.observations):,} states, {len(self.actions)} actions)"


@with_numpy_defaults
def build_mdp(scenario: Scenario) -> DecisionProcess:
    """Return the decision process of a scenario, on the truncation that its optimum needs.

    A step that would leave the truncation is charged more than that would truly cost, and leads to
    a state that the optimum often visits. Raises `NotApplicableError` if there is no optimum, and
    `TooLargeError` beyond 40 million transitions.

    Args:
        scenario: A built-in name, a file, a mapping or a model.

    Examples:
        >>> round(build_mdp("eager-calls").optimum, 4)
        3.6376
    """
    model = load_scenario(scenario)
    if (solution := solve(model)).policy is None:
        raise NotApplicableError(f"no truncation holds an unstable system: {solution.reason}")
    chains, values = chains_to_optimise(model), solution.value_function
    if isinstance(values, ChainValues):
        best = values.first.restore()
        chain, moves = best.chain, _moves_between_states(best.chain)
    else:
        # Theory gave the policy, so the size is known before any slow search for it.
        scored = estimate_policy(chains_for(model, solution.policy), solution.policy)
        moves = _moves_between_states(chain := chains.build(scored.occupation.chain.levels))
        best = Optimiser(chains).optimise(chain, model.cost_weights)
    leaving = np.maximum(1 - moves.sum(axis=1), 0) * (chain.exits.sum(axis=2).ravel() > 0)
    steps = np.flatnonzero(leaving)
    restarts = leaving[steps], (steps, np.full(len(steps), best.regeneration_state))
    moves = sparse.csr_array(moves + sparse.csr_array(restarts, moves.shape))
    return DecisionProcess(
        chain.observations,
        values.actions,
        tuple(moves[first : first + chain.size] for first in range(0, len(leaving), chain.size)),
        costs=step_costs(chains, chain, model.cost_weights).T,
        durations=chain.durations.T,
        mask=_mask(model, chain.observations, values.actions),
        optimum=best.values.gain,
    )


def _mask(model: Model, observations: Ints, actions: Ints) -> Array:
    columns = actions.reshape(len(actions), -1) + model.action_set.starts
    return np.logical_and.reduce(model.action_mask(observations)[:, columns], axis=2)


def _moves_between_states(chain: Chain) -> sparse.csr_array:
    """Return a row for each step, with each activity replaced by the states in which it ends."""
    if (activities := chain.activities) is None:
        _require_room(chain, chain.moves.nnz)
        return chain.moves
    cells = activities.lattice.cells
    index, sample = StateIndex(cells), cells[:: len(cells) // _SAMPLED_CELLS + 1]
    arrivals = [_arrivals_during(activity) for activity, _ in activities.layers]
    widths = [np.mean([np.sum(index.find(x + more) >= 0) for x in sample]) for more, _ in arrivals]
    row_lengths = np.append(np.ones(chain.size), np.repeat(widths, len(cells)))
    _require_room(chain, row_lengths[chain.moves.indices].sum())
    landings = [sparse.eye_array(chain.size, format="csr")]
    for (more, probabilities), (_, layer) in zip(arrivals, activities.layers, strict=True):
        starts, ends = [], []
        for jobs in more:
            found = index.find(cells + jobs).astype(np.int32)
            starts.append(np.flatnonzero(found >= 0).astype(np.int32))
            ends.append(layer * len(cells) + found[found >= 0])
        entries = np.repeat(probabilities, list(map(len, starts)))
        places = np.concatenate(starts), np.concatenate(ends)
        landings.append(sparse.csr_array((entries, places), (len(cells), chain.size)))
    return chain.moves @ sparse.vstack(landings, format="csr")


def _arrivals_during(activity: Activity) -> tuple[Ints, Floats]:
    """Return the counts that may arrive, with their probabilities: where an empty system ends."""
    lattice = activity.lattice
    probabilities = activity.carry(np.eye(1, lattice.size)[0])
    return lattice.cells[probabilities > _NEGLIGIBLE], probabilities[probabilities > _NEGLIGIBLE]


def _require_room(chain: Chain, transitions: float) -> None:
    if transitions > MAX_TRANSITIONS:
        raise TooLargeError(
            f"the process has {chain.size:,} states, {len(chain.durations)} actions and about"
            f" {float(f'{transitions:.3g}'):,.0f} transitions; at most {MAX_TRANSITIONS:,} are"
            " written out"
        )
