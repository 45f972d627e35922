"""A network's fallback rules as numpy code, for an exported rule."""

import numpy as np

from qenv.network.flows import steps_to_exit
from qenv.network.model import NetworkModel


def fallback_source(model: NetworkModel, rule: int) -> str:
    """Return an expression for `model.fallback_policies()[rule]` at the rows of counts `x`."""
    signs = model.waiting_jobs(np.eye(len(model.count_names))).T
    scores = [" - ".join(f"x[:, {entry}]" for entry in np.flatnonzero(row)) for row in signs]
    if rule:
        steps = steps_to_exit(model.routing_matrix)
        ranks = (1 / steps, steps)[rule - 1].tolist()
        scores = [f"{rank} * ({jobs} > 0)" for rank, jobs in zip(ranks, scores, strict=True)]
    choices = (", ".join(scores[k] for k in np.flatnonzero(row)) for row in model.service_rates)
    return f"np.column_stack([{', '.join(f'np.argmax([{own}], axis=0)' for own in choices)}])"
