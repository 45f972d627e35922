"""Scoring a policy on a log: those jobs exactly, from the first arrival to the last exit."""

import math

from qenv.baselines.rollout.runner import Rollout
from qenv.baselines.scoring.result import Score
from qenv.baselines.simulation.plan import check_work, step_budget, visits_by_class
from qenv.baselines.simulation.simulator import Simulator
from qenv.models.base import Model
from qenv.traces.trace import Trace


def score_on_trace(model: Model, runs: Rollout | Simulator, trace: Trace, seed: int) -> Score:
    """Replay the trace. The seed fixes what it does not hold: switch times, coins and patience."""
    visits = float(visits_by_class(model)[trace.classes].sum())
    check_work(visits)
    totals = runs.totals_at(math.inf, step_budget(runs, visits, False))
    if totals is None:
        reason = "the policy takes too many decisions for each job to finish the log"
        return Score.undecided(model, "trace", reason, details={"seed": seed})
    measured = runs.batch.meter.measure(totals)
    metrics = {name: value[0].tolist() for name, value in measured.items()}
    details = {
        "seed": seed,
        "jobs": int(runs.batch.envs["arrivals"][0]),
        "served_jobs": int(totals.served.sum()),
        "lost_jobs": int(totals.lost.sum()),
        "drained_jobs": int(runs.batch.envs["drained"][0]),
        "duration": float(totals.time[0]),
        "class_mapping": {label: k for k, label in enumerate(trace.labels) if label is not None},
    }
    if trace.left_out:
        details["left_out_rows"] = sum(trace.left_out.values())
    return Score("trace", True, metrics.pop("cost"), metrics, details=details)
