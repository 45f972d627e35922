"""Scoring a policy on a log: those jobs exactly, from the first arrival to the last exit."""

import math
import os
from typing import Any

from qenv.baselines.scoring.fixed_cost import has_fixed_service_cost
from qenv.baselines.scoring.result import Score
from qenv.baselines.scoring.waits import WaitQuery
from qenv.baselines.simulation.plan import Replications, check_work, step_budget, visits_by_class
from qenv.baselines.simulation.records_file import write_records
from qenv.envs.job_records import KeptRecords
from qenv.models.base import Model
from qenv.traces.trace import Trace


def score_on_trace(
    model: Model,
    runs: Replications,
    trace: Trace,
    seed: int,
    waits: WaitQuery | None = None,
    records: str | os.PathLike[str] | None = None,
) -> Score:
    """Replay the trace. The seed fixes what it does not hold, such as switch times and patience."""
    visits = float(visits_by_class(model)[trace.classes].sum())
    check_work(visits)
    (batch,), kept = runs.batches, KeptRecords(1)
    if waits or records is not None:
        batch.record_jobs(kept)
    totals = runs.totals_at(math.inf, step_budget(runs, visits, False))
    batch.flush_records()
    rows, details = kept.rows(), dict[str, Any](seed=seed)
    if records is not None:
        details["recorded_visits"] = write_records(records, model, [rows])
    if totals is None:
        reason = "the policy takes too many decisions for each job to finish the log"
        return Score.undecided(model, "trace", reason, details=details)
    measured = batch.meter.measure(totals)
    metrics = {name: value[0].tolist() for name, value in measured.items()}
    if waits:
        metrics |= waits.from_records(model, rows)
    details |= {
        "jobs": int(batch.envs["arrivals"][0]),
        "served_jobs": int(totals.served.sum()),
        "lost_jobs": int(totals.lost.sum()),
        "drained_jobs": int(batch.envs["drained"][0]),
        "duration": float(totals.time[0]),
        "class_mapping": {label: k for k, label in enumerate(trace.labels) if label is not None},
    }
    if has_fixed_service_cost(model):
        in_service = (model.class_costs * totals.size_total[0])[list(model.queued_classes)]
        details["service_cost"] = float(in_service.sum() / (totals.time[0] or 1))
    if trace.lost is not None:
        details["logged_lost_jobs"] = int(trace.lost.sum())
    if trace.warnings:
        details["trace_warnings"] = list(trace.warnings)
    if trace.left_out:
        details["left_out_rows"] = sum(trace.left_out.values())
    return Score("trace", True, metrics.pop("cost"), metrics, details=details)
