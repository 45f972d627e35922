"""The exact score of any policy that reads only what the chain holds."""

from qenv.baselines.exact.chain import Chains, Limits, chains_for
from qenv.baselines.exact.cycles import Follower, Occupation
from qenv.baselines.exact.estimates import Estimate
from qenv.baselines.exact.growth import settle
from qenv.baselines.exact.stability import Unstable, probe
from qenv.baselines.policy import Policy
from qenv.baselines.score import Score
from qenv.errors import TooLargeError
from qenv.model import Model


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
        return Score.unstable(model, "exact", str(verdict))
    except Undecided as verdict:
        return Score.undecided(model, "exact", str(verdict))


def estimate_policy(chains: Chains, policy: Policy) -> Estimate:
    """Return the long-run behaviour of `policy`, or raise `Unstable` or `Undecided`."""
    follower = Follower(chains, policy)

    def analyse(limits: Limits) -> Occupation:
        return follower.on(limits).occupation()

    if reason := why_unstable(chains):
        raise Unstable(reason)
    is_stable = policy.is_stable(chains.model)
    if is_stable is False:
        raise Unstable(f"the policy {policy.name} fails its stability test")
    # A model too large for any policy is refused here, and is not the policy's fault.
    chains.require_room(chains.least_limits)
    if is_stable or not chains.probe_limits:
        return settle(chains, analyse)
    chains.require_room(chains.probe_limits[0])
    try:
        probed = probe(follower).occupation()
        small = Follower(chains, policy).on(chains.first_limits).occupation()
        return settle(chains, analyse, [small, probed])
    except TooLargeError as error:
        raise Undecided(f"stability is undecided: {error}") from None


def why_unstable(chains: Chains) -> str | None:
    """Say why no policy is stable on this model, if that is so."""
    return describe_overload(chains.model) or chains.why_none_is_stable()


def describe_overload(model: Model) -> str | None:
    """Say that the model is overloaded, if it is."""
    if model.is_overloaded:
        return f"the load is {model.load:.4g}, and no policy is stable from 1 up"
    return None
