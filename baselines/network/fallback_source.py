"""A network's fallback rules as numpy code, for an exported rule."""

import numpy as np

from qenv.network.flows import ROUNDING, mean_visits, steps_to_exit
from qenv.network.model import NetworkModel


def fallback_source(model: NetworkModel, rule: int) -> str:
    """Return an expression for `model.fallback_policies()[rule]` at the rows of counts `x`."""
    signs = model.waiting_jobs(np.eye(len(model.count_names))).T
    waiting = [" - ".join(f"x[:, {entry}]" for entry in np.flatnonzero(row)) for row in signs]
    scores = list(waiting)
    if rule:
        steps = steps_to_exit(model.routing_matrix)
        ranks = (1 / steps, steps)[rule - 1].tolist()
        scores = [f"{rank} * ({jobs} > 0)" for rank, jobs in zip(ranks, waiting, strict=True)]
    idling = []
    if model.leaving_classes:
        # Idling comes last, after the classes that have no job or would add to the backlog.
        is_lossless = np.isin(np.arange(model.class_count), model.lossless_classes)
        feeds_backlog = (mean_visits(model.routing_matrix) > 0) @ is_lossless
        for k in model.leaving_classes:
            scores[k] = f"{0 if feeds_backlog[k] else ROUNDING} * ({waiting[k]} > 0)"
        idling = [f"np.full(len(x), {ROUNDING / 2})"]
    choices = ([scores[k] for k in np.flatnonzero(row)] + idling for row in model.service_rates)
    entries = (f"np.argmax([{', '.join(own)}], axis=0)" for own in choices)
    return f"np.column_stack([{', '.join(entries)}])"
