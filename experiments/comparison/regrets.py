""" "Where does my policy lose?": the gap to the optimum, state by state."""

from collections.abc import Sequence
from dataclasses import replace

from qenv.baselines.exact.optimum import solve
from qenv.baselines.exact.regret import Regret, regret
from qenv.baselines.policies.base import Policy
from qenv.errors import NotApplicableError, TooLargeError
from qenv.experiments.comparison import wording
from qenv.experiments.comparison.entries import Entrant
from qenv.experiments.comparison.wording import Results
from qenv.experiments.pipeline.rows import Row
from qenv.experiments.report.blocks import Block, Gallery, Note, Section, Table
from qenv.experiments.report.formats import format_gap, format_number, format_share
from qenv.models.base import Model

_LISTED_STATES = 8
_NEGLIGIBLE_GAP = 5e-5
_QUICK_STATES = 30_000
"""The most states of a chain that is solved only for the sake of regrets that nobody asked for."""


def add_regrets(model: Model, results: Results, entrants: Sequence[Entrant]) -> list[Entrant]:
    """Put the costliest states in the rows of given policies and of each learner's first seed.

    Returns the entrants with their regrets, for the report.
    """
    entrants = list(entrants)
    for index, row in enumerate([] if _why_not(results) else results["rows"]):
        if not entrants[index].is_requested or wording.is_later_seed(results, row):
            continue
        found = _find(model, entrants[index].policy, row)
        entrants[index] = replace(entrants[index], regret=found)
        if isinstance(found, str):
            row["costliest_states_reason"] = found
            continue
        states = found.costliest(_LISTED_STATES)
        row["costliest_states"] = [s._asdict() | {"observation": [*s.observation]} for s in states]
        row |= {"optimal_share": found.optimal_share, "omitted_share": found.omitted_share}
    return entrants


def _find(model: Model, policy: Policy | None, row: Row) -> Regret | str:
    """Return the regrets of a row's policy, or why there are none."""
    if policy is None or not row["stable"]:
        return "only a stable policy has regrets"
    if "rollout_reason" in row:
        return "the counts of jobs alone do not fix what this policy does"
    is_unasked = row["role"] != "given" and model.action_set.is_vector
    try:
        if is_unasked and solve(model).value_function.state_count > _QUICK_STATES:
            return "the chain is large, so regrets are left to qenv.baselines.regret_by_state"
        return regret(model, policy, _QUICK_STATES)
    except (NotApplicableError, TooLargeError) as error:
        return str(error)


def loss_blocks(
    model: Model, results: Results, entries: Sequence[Entrant], chosen: Sequence[int]
) -> list[Block]:
    """Return the regrets of the chosen rows."""
    if reason := _why_not(results):
        raise NotApplicableError(reason)
    rows, labels = results["rows"], wording.labels(results["rows"])
    introduction = (
        "The gap splits exactly into a regret for each state: how often the policy decides there,"
        " times how much worse its action is than the best one, over the optimal cost."
    )
    parts = [Section(labels[k], _blocks(model, entries[k], rows[k])) for k in chosen]
    return [introduction, *parts]


def _why_not(results: Results) -> str | None:
    if wording.fault(results):
        return "the result is faulty"
    if results["trace"]:
        return "regrets are measured against an optimum, and a log has none"
    if results["status"] == "unknown":
        return "regrets are measured against the optimum, which is not known"
    if results["status"] == "unstable":
        return "no policy is stable"
    if results["limit"]:
        return "under a limit the best action in one state depends on what is done in the others"
    return None


def _blocks(model: Model, entrant: Entrant, row: Row) -> list[Block]:
    if (
        row["role"] == "baseline"
        and row["stable"]
        and row["method"] == "exact"
        and abs(row["gap"] or 0) < _NEGLIGIBLE_GAP
    ):
        return ["It matches the optimum, so there is no loss to map."]
    policy, found = entrant.policy, entrant.regret or _find(model, entrant.policy, row)
    if policy is None or isinstance(found, str):
        return [Note(f"Left out: {found}.")]
    share = f"Of its decisions, {format_share(found.optimal_share)} are optimal"
    if found.regrets.clip(min=0).sum() < _NEGLIGIBLE_GAP:
        return [f"{share}, and it loses less than {_NEGLIGIBLE_GAP:.3%}: too little to map."]
    summary = f"{share}. The others add up to its gap of {format_gap(found.gap)}."
    if found.omitted_share > _NEGLIGIBLE_GAP:
        summary += (
            f" The states here explain {format_gap(found.regrets.sum())} of it: the rest, with"
            f" {found.omitted_share:.2%} of the decisions, lie too far out."
        )
    table = _costliest_table(policy.equip(model), policy, found)
    if model.action_set.is_vector:
        return [summary, table]
    # Only the report needs matplotlib.
    from qenv.experiments.plots.map_figures import regret_figures
    from qenv.experiments.report.charts import to_picture

    alt = "A map of the states, darker where the policy loses more. The table lists the darkest."
    figures = regret_figures(model, found.observations, found.regrets)
    return [summary, Gallery([to_picture(figure, alt) for figure in figures]), table]


def _costliest_table(model: Model, policy: Policy, found: Regret) -> Table:
    name, states = model.action_set.describe, found.costliest(_LISTED_STATES)
    hedge = "mostly " if policy.randomises or policy.actions == "weights" else ""
    total = found.regrets.clip(min=0).sum()
    rows = [
        [
            *map(str, state.observation),
            hedge + name(state.chosen),
            name(state.best),
            f"{format_number(100 * state.regret, 2)}%",
            format_share(state.regret / total),
            format_number(state.decision_rate, 2),
        ]
        for state in states
    ]
    columns = ["chosen", "best", "regret", "share of the loss", "decisions per unit time"]
    listed = format_share(sum(state.regret for state in states) / total)
    caption = f"The costliest states, which hold {listed} of the loss."
    return Table([*model.count_names, *columns], rows, caption)
