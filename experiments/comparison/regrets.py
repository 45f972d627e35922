""" "Where does my policy lose?": the gap to the optimum, state by state."""

from collections.abc import Sequence

from qenv.baselines.exact.regret import Regret, regret
from qenv.baselines.policies.base import Policy
from qenv.baselines.scoring.occupancy import reads_only_counts
from qenv.errors import NotApplicableError, TooLargeError
from qenv.experiments.comparison import wording
from qenv.experiments.comparison.entries import Entrant
from qenv.experiments.comparison.wording import Results
from qenv.experiments.pipeline.rows import Row
from qenv.experiments.plots.map_figures import regret_figures
from qenv.experiments.plots.map_layout import require_mappable
from qenv.experiments.report.blocks import Block, Gallery, Note, Section, Table
from qenv.experiments.report.charts import to_picture
from qenv.experiments.report.formats import format_gap, format_number, format_share
from qenv.models.base import Model

_LISTED_STATES = 8
_NEGLIGIBLE_GAP = 5e-5


def loss_blocks(
    model: Model, results: Results, entries: Sequence[Entrant], chosen: Sequence[int]
) -> list[Block]:
    """Return the regrets of the chosen rows."""
    if reason := _why_not(results):
        raise NotApplicableError(reason)
    require_mappable(model)
    rows, labels = results["rows"], wording.labels(results["rows"])
    introduction = (
        "The gap splits exactly into a regret for each state: how often the policy decides there,"
        " times how much worse its action is than the best one, over the optimal cost."
    )
    parts = [Section(labels[k], _blocks(model, entries[k].policy, rows[k])) for k in chosen]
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


def _blocks(model: Model, policy: Policy | None, row: Row) -> list[Block]:
    if policy is None or not row["stable"]:
        return [Note("Left out: only a stable policy has regrets.")]
    if (
        row["role"] == "baseline"
        and row["method"] == "exact"
        and abs(row["gap"] or 0) < _NEGLIGIBLE_GAP
    ):
        return ["It matches the optimum, so there is no loss to map."]
    if "rollout_reason" in row or not reads_only_counts(model, policy):
        return [Note("Left out: the counts of jobs alone do not fix what this policy does.")]
    try:
        found = regret(model, policy)
    except (NotApplicableError, TooLargeError) as error:
        return [Note(f"Left out: {error}.")]
    share = f"Of its decisions, {format_share(found.optimal_share)} are optimal"
    if found.regrets.clip(min=0).sum() < _NEGLIGIBLE_GAP:
        return [f"{share}, and it loses less than {_NEGLIGIBLE_GAP:.3%}: too little to map."]
    alt = "A map of the states, darker where the policy loses more. The table lists the darkest."
    figures = regret_figures(model, found.observations, found.regrets)
    return [
        f"{share}. The others add up to its gap of {format_gap(found.gap)}.",
        Gallery([to_picture(figure, alt) for figure in figures]),
        _costliest_table(policy.equip(model), policy, found),
    ]


def _costliest_table(model: Model, policy: Policy, found: Regret) -> Table:
    names, states = model.action_names, found.costliest(_LISTED_STATES)
    hedge = "mostly " if policy.randomises or policy.actions == "weights" else ""
    total = found.regrets.clip(min=0).sum()
    rows = [
        [
            *map(str, state.observation),
            hedge + names[state.chosen],
            names[state.best],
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
