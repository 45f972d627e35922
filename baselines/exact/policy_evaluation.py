"""The exact score of any policy that reads only what the chain holds."""

import numpy as np

from qenv.baselines.exact.chain import Chains, chains_for
from qenv.baselines.exact.error_bounds import Estimate
from qenv.baselines.exact.lattice import Levels
from qenv.baselines.exact.occupation import OccupationMeasure
from qenv.baselines.exact.regenerative import PolicyCycles
from qenv.baselines.exact.stability import Unstable, probe
from qenv.baselines.exact.truncation import settle
from qenv.baselines.policies.base import Policy
from qenv.baselines.scoring.result import Score
from qenv.errors import TooLargeError
from qenv.models.base import Model


class Undecided(Exception):
    """The size limit came before the policy's stability was settled."""


def score_on_chain(model: Model, policy: Policy) -> Score:
    """Return the exact score of `policy`, or the verdict that it is unstable or undecided.

    Raises `NotApplicableError` if no chain describes the model and the policy, and
    `TooLargeError` if the model, or a policy known to be stable, needs too large a one.
    """
    try:
        return estimate_policy(chains_for(model, policy), policy).score(model)
    except Unstable as verdict:
        reason, state = str(verdict), verdict.state
    except Undecided as verdict:
        return Score.undecided(model, "exact", str(verdict))
    return (
        Score.unstable(model, "exact", reason)
        if state is None
        else _confirm(model, policy, reason, state)
    )


def _confirm(model: Model, policy: Policy, reason: str, state: tuple[int, ...]) -> Score:
    """Call a runaway unstable only if it goes on far beyond the truncation that showed it."""
    from qenv.baselines.simulation.far_states import grows_far_from

    seen = state[: len(model.observation_names(policy.observe))]
    if grows_far_from(model, policy, np.array(seen, float)):
        return Score.unstable(model, "exact", reason)
    cost = sum(model.cost_weights[k] * state[k] for k in model.queued_classes)
    reason = (
        "stability is undecided: a queue can grow beyond the largest truncation, but may come back"
        " from further out"
    )
    return Score.undecided(model, "exact", reason, details={"runaway_cost": float(cost)})


def estimate_policy(chains: Chains, policy: Policy) -> Estimate:
    """Return the long-run behaviour of `policy`, or raise `Unstable` or `Undecided`."""
    policy_cycles = PolicyCycles(chains, policy)

    def analyse(levels: Levels) -> OccupationMeasure:
        return policy_cycles.on(levels).occupation()

    if reason := why_unstable(chains):
        raise Unstable(reason)
    is_stable = policy.is_stable(chains.model)
    if is_stable is False:
        raise Unstable(f"the policy {policy.name} fails its stability test")
    # A model too large for any policy is refused here, and is not the policy's fault.
    chains.require_room(chains.least_levels)
    if is_stable or not chains.probe_levels:
        return settle(chains, analyse)
    chains.require_room(chains.probe_levels[0])
    try:
        probed = probe(policy_cycles).occupation()
        small = PolicyCycles(chains, policy).on(chains.first_levels).occupation()
        return settle(chains, analyse, [small, probed])
    except TooLargeError as error:
        raise Undecided(f"stability is undecided: {error}") from None


def why_unstable(chains: Chains) -> str | None:
    """Say why no policy is stable on this model, if that is so."""
    model = chains.model
    return model.describe_overload() if model.is_overloaded else chains.why_none_is_stable()
