"""Growing the truncation until its boundary no longer matters."""

from collections.abc import Callable, Sequence

import numpy as np

from qenv.arrays import Floats, Ints
from qenv.baselines.exact.chain import Chain, Chains
from qenv.baselines.exact.equations import TooLargeToEliminate
from qenv.baselines.exact.error_bounds import Estimate, estimate_from
from qenv.baselines.exact.lattice import NO_LEVEL, Levels
from qenv.baselines.exact.occupation import WORST_ERROR, OccupationMeasure, PrecisionError
from qenv.baselines.exact.regenerative import same_state
from qenv.errors import TooLargeError

_LEAST_GROWTH, _MOST_GROWTH = 1.15, 2.0
_MOST_SIZE_GROWTH = 5.0
"""Extrapolation needs truncations of like size to compare."""
_SMALL_CHAIN = 35_000
_MOST_RESHAPING = 8.0
"""The most that a boundary moves out while others move in."""

Analyse = Callable[[Levels], OccupationMeasure]


def settle(
    chains: Chains,
    analyse: Analyse,
    known: Sequence[OccupationMeasure] = (),
    *,
    spare: bool = False,
) -> Estimate:
    """Analyse growing truncations until the error is within the tolerance of `chains`.

    `known` holds truncations that are already analysed, the last of which may be of any shape.
    With `spare`, a small truncation is grown once more than it needs.
    Raises `TooLargeError` if the size limit comes while the error is still large. A smaller
    truncation never stands in after a `PrecisionError`: it may lack the states that caused it.
    """
    history = list(known) or [analyse(chains.first_levels)]
    estimate = estimate_from(chains, history)
    if len(known) > 1 and estimate.relative_error > chains.tolerance:
        try:
            history[-1] = _reshape(chains, analyse, estimate, history[-2].chain.levels)
        except TooLargeError as error:
            if isinstance(error, PrecisionError):
                raise
        estimate = estimate_from(chains, history)
    spare &= not chains.extrapolates
    while True:
        if len(history) > 1 and estimate.relative_error <= chains.tolerance:
            if not spare or history[-1].chain.size > _SMALL_CHAIN:
                break
            spare = False
        try:
            history.append(grow(chains, analyse, estimate))
        except TooLargeError as error:
            is_good = len(history) > 1 and estimate.relative_error <= WORST_ERROR
            if not is_good or isinstance(error, PrecisionError):
                raise
            break
        estimate = estimate_from(chains, history)
    return estimate


def grow(chains: Chains, analyse: Analyse, last: Estimate) -> OccupationMeasure:
    """Analyse a truncation that is wider where the last overflows, within the size limit."""
    levels = np.array(last.occupation.chain.levels)
    most = _MOST_GROWTH
    if chains.extrapolates:
        most = min(most, _MOST_SIZE_GROWTH ** (1 / len(chains.model.queued_classes)))
    factors = _growth_factors(chains, last, most)
    while True:
        wider = _round_up(factors * levels)
        try:
            chains.require_room(wider)
        except TooLargeError as error:
            refusal = error
        else:
            try:
                return analyse(wider)
            except TooLargeToEliminate as error:
                refusal = error
        factors = np.sqrt(factors)
        if factors.max() < _LEAST_GROWTH:
            raise refusal


def _reshape(chains: Chains, analyse: Analyse, last: Estimate, least: Levels) -> OccupationMeasure:
    """Move in the boundaries that the policy stays far from, and spend the room on the others."""
    occupation, chain = last.occupation, last.occupation.chain
    rates, levels = occupation.rates.sum(axis=0), np.array(chain.levels)
    negligible = 1e-3 * _allowed_flow(chains, last) * rates.sum()
    kept = np.ones(len(levels))
    for side, counts in enumerate(_counts(chains, chain).T):
        # The flow over a boundary is at most the rate of the steps that begin beyond it.
        beyond = np.cumsum(np.bincount(counts, rates)[::-1])
        share = max(np.count_nonzero(beyond > negligible), least[side]) / levels[side]
        # Further out, a tail may be short only because another boundary cuts it.
        kept[side] = share if share <= 0.5 else 1
    # The way between two metastable sets matters however rarely it is taken.
    if occupation.has_metastable_sets or kept.min() == 1:
        return occupation
    most = min(_MOST_GROWTH / kept.prod(), _MOST_RESHAPING)
    factors = np.where(kept < 1, kept, _growth_factors(chains, last, most))
    reshaped = analyse(_round_up(factors * levels))
    busiest = same_state(chain, int(rates.argmax()), reshaped.chain)
    return reshaped if reshaped.rates[:, busiest].any() else occupation


def _growth_factors(chains: Chains, last: Estimate, most: float) -> Floats:
    """Guess how far each boundary must move for the flow over it to be allowed."""
    chain = last.occupation.chain
    levels, flows, allowed = np.array(chain.levels), _flows(last), _allowed_flow(chains, last)
    if last.earlier is not None:
        # Extrapolation is surest when one boundary has nearly all the flow.
        allowed = allowed * np.append(np.full(len(flows) - 1, 0.1), 1.5)

    def decays(flow: Floats | float) -> Floats:
        # A queue whose tail decays at rate d first passes N at about d**2 * exp(-d * N) per step.
        level = np.maximum(-np.log(levels * np.sqrt(flow) / 2), 1)
        return level + np.log(level)

    needed = np.clip(decays(np.maximum(allowed, 1e-300)) / decays(flows), _LEAST_GROWTH, most)
    factors = np.where(flows > allowed, np.where(decays(flows) > 1, needed, most), 1.0)
    # A count that the boundary on the work cuts short has no flow, until that boundary moves.
    reached = _counts(chains, chain).max(axis=0)
    for side in np.flatnonzero(reached < levels[: len(reached)]):
        factors[side] = max(factors[-1] * reached[side] / levels[side], 1)
    return factors


def _flows(last: Estimate) -> Floats:
    """Return the share of the steps that cross each boundary."""
    return np.maximum(last.occupation.exit_rates / last.occupation.rates.sum(), 1e-290)


def _allowed_flow(chains: Chains, last: Estimate) -> float:
    """Return the share of the steps that each boundary may take, to be within the tolerance."""
    flows, reduction = _flows(last), chains.tolerance / last.relative_error
    boundaries = sum(level < NO_LEVEL for level in last.occupation.chain.levels)
    return float(min(reduction * flows.sum(), flows.max()) / (2 * boundaries))


def _counts(chains: Chains, chain: Chain) -> Ints:
    return chains.extents(chain)[:, :-1].astype(np.int64)


def _round_up(levels: Floats) -> Levels:
    return tuple(np.ceil(levels).astype(int).tolist())
