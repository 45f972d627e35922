"""Rows: what came of a run, beside the optimum, as one plain mapping in every table of results."""

from base64 import b64decode
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from qenv.agents.agent import Agent
from qenv.baselines.policies.base import Policy
from qenv.baselines.scoring.constraints import Limit
from qenv.baselines.scoring.fixed_cost import service_cost
from qenv.baselines.scoring.methods import SAMPLING_METHODS
from qenv.baselines.scoring.result import Score, finite_or_none, flatten
from qenv.errors import NotApplicableError, TooLargeError
from qenv.experiments.parallel.tasks import Outcome
from qenv.models.base import Model

if TYPE_CHECKING:
    import pandas as pd

Row = dict[str, Any]

STATUSES = {True: "stable", False: "unstable", None: "undecided"}
FAILED, MISFIT, OVER_BUDGET, FAULTY = "failed", "does not fit", "over budget", "faulty"
UNSCORED = (FAILED, MISFIT, OVER_BUDGET)

NOTABLE_FALLBACK_SHARE = 0.001
"""Above this share of the time, a report must say prominently that a fallback rule acts."""
_LIMIT_ROUNDING = 1e-6
_ROUNDING = 1e-5
_HALF_WIDTHS = 3
"""An optimal policy falls short by one half-width in one simulation of 40, and hardly by three."""
_NOT_IN_TABLES = ("curve", "checkpoints", "regret_curve", "traceback", "costliest_states")


def make_row(model: Model, policy: Policy, score: Score, limit: Limit | None = None) -> Row:
    """Return the score's `to_dict()` with `status`, `policy`, `parameters` and an agent's facts."""
    row: Row = {"status": STATUSES[score.stable], "policy": policy.name, **score.to_dict()}
    row["parameters"] = dict(policy.parameters)
    if limit is not None:
        row |= limit_fields(model, score, limit)
    fixed = row.get("service_cost") if score.method == "trace" else service_cost(model)
    if fixed is not None and limit is None:
        row["waiting_cost"] = score.cost - fixed
    if isinstance(policy, Agent):
        row |= {
            name: getattr(policy, name) for name in ("seed", "steps", "total_steps", "fallback")
        }
        row.setdefault("fallback_share", None if policy.fallback else 0.0)
        if warning := policy.warning:
            row["training_warning"] = warning
    return finite_or_none(row)


def unscored_row(status: str, reason: str | None) -> Row:
    """Return the row of a run that gave no score."""
    return {"status": status, "stable": None, "cost": None, "reason": reason, "parameters": {}}


def finish_rows(runs: Iterable[tuple[Row, Outcome]], best: Mapping[str, Any] | None) -> list[Row]:
    """Return the rows of all runs on one model: each head, status, cost and gap, then the rest.

    `best` is what `describe_optimum` gives. If any run beats it, every gap is withheld.
    """
    optimum, rows, faults = (best or {}).get("optimum"), [], []
    for head, outcome in runs:
        result = outcome.result or {"row": unscored_row(FAILED, outcome.error)}
        own = result["row"] | ({} if outcome.result else {"traceback": outcome.traceback})
        opening = {"status": own["status"], "cost": own["cost"], "optimum": optimum}
        row = head | opening | {"gap": None, "total_steps": None} | own | head
        # A policy that brings actions of its own is not bound by the optimum over the menu.
        if best and not result.get("adds_actions") and (fault := _find_fault(row, best)):
            faults.append(fault)
        rows.append(row)
    for row in rows:
        if faults and row["stable"]:
            row |= {"status": FAULTY, "fault": faults[0]}
        least = None if faults else optimum
        row["gap"] = _gap(row, least)
        row["waiting_gap"] = _waiting_gap(row, least)
        points = row.get("checkpoints", ())
        row["curve"] = [{"steps": point["steps"], "gap": _gap(point, least)} for point in points]
    return rows


def _gap(row: Row, optimum: float | None) -> float | None:
    minimised = row.get("objective", row["cost"])
    return minimised / optimum - 1 if optimum and minimised is not None else None


def _waiting_gap(row: Row, optimum: float | None) -> float | None:
    if optimum is None or row.get("waiting_cost") is None:
        return None
    return waiting_excess(row, optimum - (row["cost"] - row["waiting_cost"]))


def waiting_excess(row: Row, least: float | None) -> float | None:
    """Return the share by which a row's cost of waiting is above another."""
    # Where hardly anyone waits, the rounding of the whole cost would swamp the ratio.
    if row.get("waiting_cost") is None or (least or 0) <= 100 * _ROUNDING * row["cost"]:
        return None
    return row["waiting_cost"] / least - 1


def _find_fault(row: Row, best: Mapping[str, Any]) -> str | None:
    """Say so if a score is below the optimum or the lower bound by more than both errors."""
    is_sampled = row.get("method") in SAMPLING_METHODS
    is_firm = is_sampled or row.get("method") == "exact" or row.get("kind") == "closed form"
    # A simulation may seem to keep a limit that it passes, and would then rightly cost less.
    if not (row["stable"] and is_firm and row.get("keeps_limit", True)) or (
        is_sampled and "objective" in row
    ):
        return None
    value = row.get("objective", row["cost"])
    error = row["intervals"]["cost"] if is_sampled else row.get("error_bound") or 0
    for name in ("optimum", "lower_bound") if error is not None else ():
        margin = (_HALF_WIDTHS if is_sampled else 1) * error + (best.get("error") or 0)
        if (least := best.get(name)) and value < least * (1 - _ROUNDING) - margin:
            return (
                f"{row['policy']} scores {value:.6g}, below the {name.replace('_', ' ')} of"
                f" {least:.6g} by more than both errors, so one of the two is wrong"
            )
    return None


def status_of(row: Row) -> str:
    """Return a row's status, which the first comparisons did not store."""
    return row.get("status") or STATUSES[row["stable"]]


def has_noisy_regret(row: Row) -> bool:
    """Return whether an online row's regret comes from its path's cost, and not from advantages."""
    return row.get("regret_method", "advantages") != "advantages"


def policy_files(row: Row, outcome: Outcome, stem: str) -> dict[str, bytes]:
    """Return the files of a run's trained policy by name, and note the first in its row."""
    saved = (outcome.result or {}).get("files", {})
    files = {stem + suffix: b64decode(content) for suffix, content in saved.items()}
    if files:
        row["policy_file"] = next(iter(files))
    return files


def flat_rows(rows: Iterable[Row]) -> list[Row]:
    """Return rows with one number to a column, and without what a table cannot hold."""
    rows = [{key: value for key, value in row.items() if key not in _NOT_IN_TABLES} for row in rows]
    # An unstable row has one null in place of a list, which would leave a column of its own.
    nested = {key for row in rows for key, value in row.items() if isinstance(value, list | dict)}
    return [{k: v for k, v in flatten(row).items() if k not in nested} for row in rows]


def to_frame(rows: Sequence[Row]) -> "pd.DataFrame":
    """Return rows as a table."""
    import pandas as pd

    return pd.DataFrame(flat_rows(rows))


def limit_fields(model: Model, score: Score, limit: Limit) -> Row:
    """Return a score's objective, its value of the limited metric, and whether that is within."""
    if not score.stable:
        return {"objective": None, "limited_value": None, "keeps_limit": False}
    metrics = flatten(score.metrics)
    weights = limit.objective_weights(model)
    objective = sum(w * metrics[n] for w, n in zip(weights, model.part_names, strict=True) if w)
    value = metrics[limit.metric]
    return finite_or_none(
        {
            "objective": objective,
            "limited_value": value,
            "keeps_limit": value <= limit.value * (1 + _LIMIT_ROUNDING),
        }
    )


def theory_fields(model: Model, policy: Policy, limit: Limit | None = None) -> Row:
    """Return what the literature promises for a policy, or nothing if it has no formula."""
    try:
        promise = policy.theory(policy.equip(model))
    except (NotApplicableError, TooLargeError):
        return {}
    fields = {"cost": promise.cost, "kind": promise.kind, "stable": promise.stable}
    if limit is not None:
        fields |= limit_fields(model, promise, limit)
    return finite_or_none({f"theory_{name}": value for name, value in fields.items()})
