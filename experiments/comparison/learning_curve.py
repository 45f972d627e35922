"""A comparison's learning curves, from the scores of the checkpoints in its rows."""

import math
from collections.abc import Mapping

import numpy as np

from qenv.errors import NotApplicableError
from qenv.experiments.comparison import wording
from qenv.experiments.comparison.wording import Results
from qenv.experiments.pipeline.rows import Row
from qenv.experiments.plots.curves import Curve, draw_curves
from qenv.experiments.report.blocks import Block, Gallery
from qenv.experiments.report.charts import to_picture

_MAX_RUNS = 8


def learning_blocks(results: Results) -> list[Block]:
    """Return the learners' progress against the optimum, or else against the best baseline."""
    labelled = wording.labelled(results)
    learned = [(label, row) for label, row in labelled if row.get("checkpoints")]
    if not learned:
        raise NotApplicableError("no agent was trained in this run")
    runs = dict(sorted(learned, key=lambda pair: pair[1]["seed"])[:_MAX_RUNS])
    measure, best = wording.measure(results), wording.best_baseline(results)
    name, least = (best["policy"], best[measure]) if best else ("optimum", results["optimum"])
    if not least or wording.fault(results):
        raise NotApplicableError("there is no cost to measure it against")
    baselines = ((label, row) for label, row in labelled if row["role"] == "baseline")
    levels = {name: 0.0} | {k: row[measure] / least - 1 for k, row in baselines if row["stable"]}
    gaps = {k: Curve(c.steps, c.heights / least - 1) for k, c in _curves(runs, measure).items()}
    what = f"{measure} above {'best baseline' if best else 'the optimum'}"
    pictures = [to_picture(draw_curves(gaps, levels, what), f"Each checkpoint's {what}.")]
    if limit := results["limit"]:
        values, metric = _curves(runs, "limited_value"), limit["metric"]
        figure = draw_curves(values, {"limit": limit["value"]}, metric, is_gap=False)
        pictures.append(to_picture(figure, f"Each checkpoint's {metric}, beside the limit."))
    caption = (
        "No learner saw these scores, and they did not choose its policy. Where exact scores are"
        " slow, a built-in agent's earlier checkpoints are short simulations."
    )
    return [Gallery(pictures, caption)]


def _curves(runs: Mapping[str, Row], name: str) -> dict[str, Curve]:
    return {
        label: Curve(
            [point["steps"] for point in row["checkpoints"]],
            np.array([math.inf if p.get(name) is None else p[name] for p in row["checkpoints"]]),
        )
        for label, row in runs.items()
    }
