"""Who takes part in a comparison, and what they are measured against."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Literal

from qenv.baselines.exact.optimum import Solution, solve
from qenv.baselines.exact.regret import Regret
from qenv.baselines.policies.base import Policy
from qenv.baselines.policies.catalog import catalog_for
from qenv.baselines.policies.registry import make_policy
from qenv.baselines.policies.searched import BEST_RULE, SEARCHED_POLICIES
from qenv.baselines.scoring.constraints import Limit
from qenv.errors import NotApplicableError, TooLargeError
from qenv.models.base import Model
from qenv.traces.trace import Trace

Role = Literal["agent", "given", "optimal", "baseline"]
Status = Literal["solved", "unknown", "unstable", "infeasible"]


@dataclass(frozen=True)
class Entrant:
    """A policy with its part in the comparison."""

    policy: Policy | None
    """None if its training failed, or it could not be brought back from its worker."""
    role: Role
    is_requested: bool = False
    """Whether the user asked about it, so that the report looks at it closely."""
    trace: Trace | None = None
    """The log that it was scored on."""
    regret: Regret | str | None = None
    """Where it loses, or why that is not known; None if it was not looked into."""

    @property
    def name(self) -> str | None:
        return self.policy.name if self.policy else None

    @property
    def has_own_theory(self) -> bool:
        # A policy found by search would pass off the formula of another as its own.
        return self.name not in SEARCHED_POLICIES


@dataclass
class ComparedPolicies:
    """What the solver found, the policies that stand for theory, and remarks on any left out."""

    status: Status
    reason: str | None = None
    solution: Solution | None = None
    entries: list[Entrant] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def add_named(self, model: Model, names: Iterable[str], role: Role = "baseline") -> None:
        for name in names:
            try:
                self.entries.append(Entrant(make_policy(model, name), role))
            except (NotApplicableError, TooLargeError) as error:
                self.notes.append(f"{name} is left out: {error}.")

    def add_given(self, policies: Iterable[Policy]) -> None:
        """Put the user's policies first. One that is here already keeps its place."""
        given = []
        for policy in policies:
            twins = [k for k, e in enumerate(self.entries) if _is_same(e.policy, policy)]
            if twins:
                self.entries[twins[0]] = replace(self.entries[twins[0]], is_requested=True)
            else:
                given.append(Entrant(policy, "given", is_requested=True))
        self.entries[:0] = given


def _is_same(policy: Policy | None, other: Policy) -> bool:
    return type(policy) is type(other) and repr(policy) == repr(other)


def choose_compared(model: Model, limit: Limit | None, on_log: bool) -> ComparedPolicies:
    """Solve the model, and choose the baselines that suit what was found."""
    compared = find_optimum(model, limit)
    if compared.solution is not None and compared.solution.policy is not None:
        compared.entries.append(Entrant(compared.solution.policy, "optimal"))
    elif compared.status == "unstable" and not on_log:  # On a log its stand-in would get a cost.
        compared.add_named(model, ["optimal"], "optimal")
    is_answered = limit is not None and _add_answer_to_limit(compared, model, limit)
    if not is_answered or compared.status == "unknown":
        names = catalog_for(model.system).baselines
        present = {entry.name for entry in compared.entries}
        compared.add_named(model, [name for name in names if name not in present])
    if compared.status == "unknown":
        compared.add_named(model, catalog_for(model.system).baselines_without_optimum)
    # The rule is chosen by its whole cost, which is not what a limit asks to minimise.
    if limit is None and compared.status != "unstable":
        compared.add_named(model, [BEST_RULE])
    return compared


def find_optimum(model: Model, limit: Limit | None) -> ComparedPolicies:
    """Return a comparison with no entries yet, which says what there is by way of an optimum."""
    try:
        solution = solve(model, limit)
    except (NotApplicableError, TooLargeError) as error:
        return ComparedPolicies("unknown", str(error).removeprefix("no optimum is known: "))
    return ComparedPolicies(status_of(model, solution), solution.reason, solution)


def status_of(model: Model, solution: Solution) -> Status:
    """Tell a limit that no policy keeps from a system that no policy keeps stable."""
    if solution.feasible:
        return "solved"
    return "infeasible" if solution.limit is not None and solve(model).stable else "unstable"


def _add_answer_to_limit(compared: ComparedPolicies, model: Model, limit: Limit) -> bool:
    if compared.status == "unstable":
        return False
    try:
        answer = catalog_for(model.system).within_limit(model, limit)
    except NotApplicableError as error:
        compared.notes.append(f"Theory has no answer to the limit here: {error}.")
        return False
    if answer is None:
        compared.notes.append(f"Theory finds no policy that keeps {limit}.")
        return False
    compared.entries.append(Entrant(answer, "baseline"))
    return True
