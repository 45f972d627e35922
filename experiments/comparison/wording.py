"""A comparison in words: each row's label, the verdict, and the remarks under it."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from statistics import fmean
from typing import Any

from qenv.baselines.policies.searched import BEST_RULE
from qenv.experiments.pipeline.rows import NOTABLE_FALLBACK_SHARE, UNSCORED, Row, status_of
from qenv.experiments.pipeline.summaries import describe_troubles, group_rows
from qenv.experiments.report.formats import format_gap, format_number, format_settings, format_share

Results = Mapping[str, Any]
"""What results.json holds."""

_MAX_NAMED_IN_VERDICT = 2
_WARNINGS = ("warning", "training_warning", "waits_warning", "waits_reason")


def labels(rows: Sequence[Row]) -> list[str]:
    """Return a name for each row, with what it takes to tell it from the others."""
    names = [PurePath(row["file"]).name if "file" in row else row["policy"] for row in rows]
    uses = Counter(names)
    longer = [
        _qualified(name, row) if uses[name] > 1 else name
        for name, row in zip(names, rows, strict=True)
    ]
    return [
        f"{label} #{longer[: k + 1].count(label)}" if longer.count(label) > 1 else label
        for k, label in enumerate(longer)
    ]


def labelled(results: Results) -> list[tuple[str, Row]]:
    """Return each row after its label."""
    return list(zip(labels(results["rows"]), results["rows"], strict=True))


def is_later_seed(results: Results, row: Row) -> bool:
    """Return whether a row is a learner's on any seed but the first, which alone is drawn."""
    return row["role"] == "agent" and row["seed"] > results["seed"]


def _qualified(name: str, row: Row) -> str:
    if row["role"] == "agent":
        return f"{name}, seed {row['seed']}"
    if "file" in row:
        return row["file"]
    if row["role"] == "optimal" and "limit" in row["parameters"]:
        return f"{name} within the limit"
    return f"{name}({write_parameters(row)})" if row["parameters"] else name


def write_parameters(row: Row) -> str:
    """Return a row's parameters on one short line."""
    # The optimum's only parameter may be the limit, which is the same for the whole table.
    shown = {} if row["role"] == "optimal" and "limit" in row["parameters"] else row["parameters"]
    written = format_settings(shown)
    return written if len(written) <= 100 else f"{written[:97]}..."


def write_limit(results: Results) -> str:
    """Return the limit as an inequality."""
    return f"{results['limit']['metric']} <= {results['limit']['value']:g}"


def measure(results: Results) -> str:
    """Return the field of a row that is minimised."""
    return "objective" if results["limit"] else "cost"


def best_baseline(results: Results) -> Row | None:
    """Return the row that the others' differences are taken to, if they have any."""
    named = (row for row in results["rows"] if row["policy"] == results["best_baseline"])
    return next((row for row in named if row["role"] in ("baseline", "optimal")), None)


def fault(results: Results) -> str | None:
    """Return why the result is faulty, if it is."""
    return next((row["fault"] for row in results["rows"] if "fault" in row), None)


def verdict(results: Results) -> str:
    """Return the outcome in one sentence."""
    if why := fault(results):
        return f"The result is faulty, so no gap is given: {why}."
    if results["trace"] is None and results["status"] == "unstable":
        return f"The system is unstable: {results['reason']}."
    if results["trace"] is None and results["status"] == "infeasible":
        return f"The limit is infeasible: {results['reason']}."
    clauses = _clauses(results)
    joined = ", and ".join([", ".join(clauses[:-1]), clauses[-1]] if clauses[1:] else clauses)
    return f"{_opening(results)}{'; ' * bool(clauses)}{joined}{_against_best_rule(results)}."


def _against_best_rule(results: Results) -> str:
    """Say what learning adds over the best rule or, with no agent, how far off that rule is."""
    rows = results["rows"]
    rule = next((r for r in rows if (r["policy"], r["role"]) == (BEST_RULE, "baseline")), None)
    if rule is None or not rule["stable"] or not rule["cost"]:
        return ""
    agents = [row for row in rows if row["role"] == "agent"]
    if not agents and results["optimum"] is not None:
        return f"; the best simple rule {_standing(results, rule)}"
    # Without an optimum, the verdict has already set the agents beside the best baseline.
    best = best_baseline(results)
    is_said = best is not None and best["cost"] == rule["cost"]
    is_one_learner = len({row["policy"] for row in agents}) == 1
    if is_said or not is_one_learner or not all(row["stable"] for row in agents):
        return ""
    saving = 1 - fmean(row["cost"] for row in agents) / rule["cost"]
    if abs(saving) < 5e-5:
        return "; learning adds nothing to the best simple rule"
    amount = format_gap(abs(saving))[1:]
    change = f"saves {amount} over" if saving > 0 else f"costs {amount} more than"
    return f"; learning {change} the best simple rule"


def _opening(results: Results) -> str:
    limit, best = results["limit"] and write_limit(results), best_baseline(results)
    if results["optimum"] is not None:
        least = format_number(results["optimum"])
        if limit:
            return f"With {limit}, the optimum of the remaining cost is {least}"
        return f"The optimum costs {least} per unit time"
    setting = "No optimum is known, and"
    if trace := results["trace"]:
        last = "last " * bool(trace.get("holdout"))
        setting = f"On the {last}{trace['jobs']:,} jobs of {PurePath(trace['file']).name},"
    if best is None:
        return f"{setting} no baseline {f'keeps {limit}' if limit else 'has a finite cost to show'}"
    name = "the scenario's optimal policy" if best["role"] == "optimal" else best["policy"]
    value = f"{'a remaining' if limit else 'a'} cost of {format_number(best[measure(results)])}"
    return f"{setting} the best baseline{f' with {limit}' if limit else ''} is {name}, at {value}"


def _clauses(results: Results) -> list[str]:
    pairs = labelled(results)
    agents = [row for row in results["rows"] if row["role"] == "agent"]
    others = [pair for pair in pairs if pair[1]["role"] == "given"][:_MAX_NAMED_IN_VERDICT]
    if results["optimum"] is not None:
        others += [pair for pair in pairs if pair[1]["role"] == "baseline"][:1]
    clauses = [f"{label} {_standing(results, row)}" for label, row in others]
    learners = group_rows(agents, ["policy"]).values()
    return [*(_agents_clause(results, runs) for runs in learners), *clauses]


def _agents_clause(results: Results, agents: Sequence[Row]) -> str:
    name, excesses = agents[0]["policy"], [excess(results, row) for row in agents]
    if len(agents) == 1:
        return f"{name} {_standing(results, agents[0])}"
    known = [value for value in excesses if value is not None]
    if any(status_of(row) in UNSCORED for row in agents):
        return f"{name} has runs with no score ({describe_troubles(agents)})"
    if failures := sum(not row["stable"] for row in agents):
        return f"{name} is not shown to be stable on {failures} of {len(agents)} seeds"
    if not known:
        return f"{name} is stable on all {len(agents)} seeds"
    clause = (
        f"{name} is {_above(fmean(known))} on average over {len(agents)} seeds"
        f" ({format_gap(max(known))} at worst)"
    )
    if results["limit"]:
        clause += f" and keeps the limit on {sum(row['keeps_limit'] for row in agents)} of them"
    return clause


def excess(results: Results, row: Row) -> float | None:
    """Return how far the row is above the optimum, or else the best baseline, as a share."""
    if results["optimum"] is not None:
        return row["gap"]
    best = best_baseline(results)
    if best is None or row.get("difference") is None or not best[measure(results)]:
        return None
    return row["difference"] / best[measure(results)]


def _standing(results: Results, row: Row) -> str:
    if status_of(row) in UNSCORED:
        return f"has no score ({status_of(row)})"
    if not row["stable"]:
        return "is unstable" if row["stable"] is False else "could not be shown to be stable"
    share, interval = excess(results, row), row.get("difference_interval")
    difference = row.get("difference", 0)
    if results["optimum"] is not None and not results["limit"]:
        difference = row["cost"] - results["optimum"]
        interval = (row.get("intervals") or {}).get("cost")
    if share is None:
        standing = f"costs {format_number(row[measure(results)])}"
    elif interval and abs(difference) <= interval:
        standing = f"cannot be told apart from it ({format_gap(share)})"
    else:
        standing = "matches it" if abs(share) < 5e-5 else f"is {_above(share)}"
    if not results["limit"]:
        return standing
    if row["keeps_limit"]:
        return f"{standing} within the limit"
    return f"{standing} but {format_share(overshoot(results, row))} over the limit"


def overshoot(results: Results, row: Row) -> float:
    """Return the share by which a stable row passes the limit."""
    return row["limited_value"] / results["limit"]["value"] - 1


def _above(share: float) -> str:
    return f"{format_gap(abs(share))[1:]} {'below' if share <= -5e-5 else 'above'} it"


def warnings(results: Results) -> list[str]:
    """Return what a reader must not miss."""
    leaning = [
        (label, row)
        for label, row in labelled(results)
        if (row.get("fallback_share") or 0) > NOTABLE_FALLBACK_SHARE
    ]
    # Of several seeds only the worst is named, since the table shows them all.
    leaning.sort(key=lambda pair: -pair[1]["fallback_share"])
    seeds = [row for _, row in leaning if row["role"] == "agent"]
    found = [
        fallback_warning(label, row["fallback"], row["fallback_share"])
        for label, row in leaning
        if row not in seeds[1:]
    ]
    for label, row in labelled(results):
        found += [f"For {label}, {row[k]}." for k in _WARNINGS if k in row]
        if status_of(row) in UNSCORED:
            found.append(f"{label} has no score ({status_of(row)}): {row['reason']}.")
    found += (results["trace"] or {}).get("warnings", [])
    if results["trace"] and results["status"] in ("unstable", "infeasible"):
        found.append(
            f"The log ends, so its costs are finite. In the scenario, {results['reason']}."
        )
    return found


def fallback_warning(label: str, rule: str, share: float) -> str:
    """Say that a rule, and not what was learned, acts for a notable share of the time."""
    return f"{label} leaves {format_share(share)} of the time to a fallback rule. {rule}"


def why_not_stable(row: Row) -> str:
    """Return "unstable" or "undecided", with the reason."""
    reason = re.sub(rf"^{re.escape(row['policy'])}(\(.*\))? ", "it ", row["reason"])
    return f"{status_of(row)}: {reason}"


def notes(results: Results) -> list[str]:
    """Return the lesser remarks: why something is missing, and how the log was read."""
    found = []
    if results["trace"]:
        found.append(f"Classes in the log: {results['trace']['mapping']}.")
        found += results["trace"].get("notes", [])
    elif results["status"] == "unknown":
        found.append(f"No optimum is known: {results['reason']}.")
        if bound := results.get("lower_bound"):
            found.append(
                f"No policy costs less than {format_number(bound)}, by a bound that may be loose."
            )
    if results["status"] != "unstable":
        found += [
            f"{label} is {why_not_stable(row)}."
            for label, row in labelled(results)
            if not row["stable"] and "reason" in row and status_of(row) not in UNSCORED
        ]
    plain = (r for r in results["rows"] if r.get("method") == "exact" and "waits_method" not in r)
    if any(row["stable"] and None in row.get("mean_waits", ()) for row in plain):
        found.append("For jobs that may be lost, an exact score has no mean wait; use --within.")
    return found + results["notes"]
