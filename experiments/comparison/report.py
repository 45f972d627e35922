"""The report of a comparison."""

from collections.abc import Callable, Sequence

from qenv.baselines.scoring.occupancy import find_occupancy, reads_only_counts
from qenv.errors import NotApplicableError, QenvError
from qenv.experiments.comparison import tables, wording
from qenv.experiments.comparison.entries import Entrant
from qenv.experiments.comparison.learning_curve import learning_blocks
from qenv.experiments.comparison.regrets import loss_blocks
from qenv.experiments.comparison.waits import distribution_blocks, wait_tables
from qenv.experiments.comparison.wording import Results
from qenv.experiments.pipeline.rows import Row
from qenv.experiments.plots.curves import regret_sections
from qenv.experiments.plots.map_figures import Mapped, PolicyMaps
from qenv.experiments.plots.map_layout import require_mappable
from qenv.experiments.plots.topology import draw_topology
from qenv.experiments.report.blocks import Block, Code, Gallery, Note, Section
from qenv.experiments.report.charts import to_picture
from qenv.experiments.report.page import Report
from qenv.experiments.results.published import published_table
from qenv.models.base import Model

_MAX_STUDIED = 6
_MAPS_IN_A_ROW = 3


def build_report(model: Model, results: Results, entries: Sequence[Entrant]) -> Report:
    """Return the report. Without the `entries` themselves, it has the tables alone."""
    sections: list[Block] = [Note(text, warning=True) for text in wording.warnings(results)]
    sections.append(Section("Scores", [tables.main_table(results), *_remarks(results)]))
    waits = list(wait_tables(model, results))
    sections += [Section("Waits", waits)] if waits else []
    if published := results.get("published"):
        sections.append(Section("Published costs", [published_table(published, results["rows"])]))
    if topology := model.topology:
        sections.append(_section("The network", lambda: [draw_topology(model, topology)]))
    runs: dict[str, list[Row]] = {}
    for label, row in wording.labelled(results):
        # An unstable baseline's regret would flatten all the others.
        if row["role"] == "agent" or (row["role"] != "optimal" and row["stable"]):
            runs.setdefault(row["policy"] if row["role"] == "agent" else label, []).append(row)
    sections += regret_sections(runs)
    sections.append(_section("Learning curve", lambda: learning_blocks(results)))
    if entries:
        studied = _choose_studied(results, entries)
        pairs = zip(results["rows"], entries, strict=True)
        mapped = _choose_mapped(results, studied)
        sections += [
            _section("Distribution of waits", lambda: distribution_blocks(model, results, entries)),
            _section("What each policy does", lambda: _maps(model, results, entries, mapped)),
            _section(
                "Where does my policy lose?", lambda: loss_blocks(model, results, entries, studied)
            ),
        ]
        if lost := {row["policy"] for row, e in pairs if row["stable"] and e.policy is None}:
            why = "it could not be brought back as it was scored"
            sections.append(Note(f"{' and '.join(sorted(lost))} is not mapped: {why}."))
    else:
        sections.append(Note("Maps are left out: a results file has no policies."))
    if failed := [row for row in results["rows"] if row.get("traceback")]:
        sections.append(Section("Failed runs", [Code(row["traceback"]) for row in failed[:5]]))
    if any(row["stable"] for row in results["rows"]):
        sections.append(Section("Metrics", [tables.metrics_table(model, results)]))
    return Report(
        model.title,
        wording.verdict(results),
        sections,
        subtitle=model.description or "",
        scenario=model,
        facts=_facts(results),
        command=results["command"],
        versions=results["versions"],
    )


def _section(heading: str, blocks: Callable[[], list[Block]]) -> Section:
    """Return the section, or a line on why it is left out, so that the run's results survive."""
    try:
        return Section(heading, blocks())
    except QenvError as error:
        return Section(heading, [Note(f"Left out: {error}.")])


def _remarks(results: Results) -> list[Note]:
    warned = " ".join(wording.warnings(results))
    rules = dict.fromkeys((row["policy"], row.get("fallback")) for row in results["rows"])
    fallbacks = [
        f"Fallback of {name}: {rule}" for name, rule in rules if rule and rule not in warned
    ]
    return [Note(text) for text in [*wording.notes(results), *fallbacks]]


def _facts(results: Results) -> dict[str, object]:
    facts: dict[str, object] = {"Seed": results["seed"]}
    if agents := [row for row in results["rows"] if row["role"] == "agent"]:
        names, seeds = (
            dict.fromkeys(str(row[key]) for row in agents) for key in ("policy", "seed")
        )
        facts["Training"] = f"{', '.join(names)}; seeds: {', '.join(seeds)}"
    if budget := results.get("budget"):
        facts["Budget"] = f"{budget:,} steps"
    return facts


def _choose_studied(results: Results, entries: Sequence[Entrant]) -> list[int]:
    """Return each learner's first seed and the user's policies, or else what theory recommends."""
    later = [k for k, row in enumerate(results["rows"]) if wording.is_later_seed(results, row)]
    requested = [k for k, e in enumerate(entries) if e.is_requested and e.policy and k not in later]
    return requested[:_MAX_STUDIED] or _with_role(results, "baseline")[:1]


def _choose_mapped(results: Results, studied: Sequence[int]) -> list[int]:
    """Return the studied rows, then a baseline, then the optimum or the best baseline."""
    rows, best = results["rows"], wording.best_baseline(results)
    last = _with_role(results, "optimal") or [k for k, row in enumerate(rows) if row is best]
    first, baselines = [k for k in studied if k not in last], _with_role(results, "baseline")
    spare = [k for k in baselines if k not in first + last]
    room = max(_MAPS_IN_A_ROW - len(first + last), int(spare[:1] == baselines[:1]))
    return first + spare[:room] + last


def _with_role(results: Results, role: str) -> list[int]:
    return [index for index, row in enumerate(results["rows"]) if row["role"] == role]


def _maps(
    model: Model, results: Results, entries: Sequence[Entrant], chosen: Sequence[int]
) -> list[Block]:
    rows, labels = results["rows"], wording.labels(results["rows"])
    require_mappable(model)
    if results["status"] == "unstable" or not any(rows[k]["stable"] for k in chosen):
        raise NotApplicableError("none of these policies has a steady state to show")
    mapped = []
    for index in chosen:
        policy, label = entries[index].policy, labels[index]
        assert policy is not None
        if rows[index]["stable"] and policy.is_stable(policy.equip(model)) is not False:
            mapped.append(Mapped(label, policy, find_occupancy(model, policy, results["seed"])))
        elif reads_only_counts(model, policy):
            mapped.append(Mapped(f"{label} (not stable)", policy, None))
    maps = PolicyMaps(model, mapped)
    alt = "The action of {} in each state, darker where it spends more time."
    pictures = [
        to_picture(maps.policy_figure(k), alt.format(m.label)) for k, m in enumerate(mapped)
    ]
    colours, shading = maps.key_figures()
    keys = [
        to_picture(colours, "The actions' colours."),
        to_picture(shading, "The shading's scale."),
    ]
    caption = _explain_maps(model, results, mapped, maps)
    return [Gallery(keys), Gallery(pictures, caption)]


def _explain_maps(
    model: Model, results: Results, mapped: Sequence[Mapped], maps: PolicyMaps
) -> str:
    lines = [
        "Each cell is a state. Its colour is the action taken there, and it is darker the more"
        " time the policy spends in it, so differences between pale cells hardly matter."
    ]
    if model.action_set.is_vector:
        lines.append(
            "A pool's panels fix the jobs that wait or those in service, but the shading allows"
            " any number of them. A cell is white if nothing can be started there."
        )
    if maps.has_split_cells:
        lines.append("A split cell shows each action's probability, frequency or relative weight.")
    if model.class_count > 2:
        lines.append("Each panel is a slice, in which only the two classes on its axes have jobs.")
    if seen := [each.label for each in mapped if not reads_only_counts(model, each.policy)]:
        lines.append(
            f"More than the counts decides the action of {' and '.join(seen)}, so the map shows"
            " what was done in a short simulation, and is white in states that it did not reach."
        )
    elif any(each.occupancy and each.occupancy.is_sampled for each in mapped):
        lines.append("The shading comes from a short simulation.")
    if results["trace"]:
        lines.append("The shading is for the scenario, not for the log.")
    return " ".join(lines)
