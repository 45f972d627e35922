"""A lower bound on the cost of every policy, from a linear program on second moments."""

from functools import lru_cache, partial

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from qenv.baselines.formulas.arguments import load_system, require_poisson_arrivals
from qenv.errors import NotApplicableError, TooLargeError
from qenv.network.model import NetworkModel
from qenv.numerics import with_numpy_defaults
from qenv.scenarios import Scenario

MAX_VARIABLES = 10_000


@with_numpy_defaults
def lower_bound(scenario: Scenario) -> float:
    """Return a cost below which no stable policy with finite second moments can go.

    Arrivals are Poisson and sizes exponential. The variables are n[j] = E[x[j]], u[a], the mean
    number of servers on activity a, and z[a, j] = E[x[j] times that number]. They must give every
    x[i] and every x[i] x[j] a drift of zero, and keep within each station's servers. The bound is
    exact for one server, and can be far below the optimum on long lines. It is infinite for an
    overloaded network.

    Args:
        scenario: A built-in name, a file, a mapping or a model.

    Examples:
        >>> round(lower_bound("criss-cross-bh"), 3)
        9.9
    """
    model = load_system(scenario, NetworkModel)
    require_poisson_arrivals(model, "the lower bound")
    if model.leaving_classes:
        raise NotApplicableError("the lower bound assumes that no job is lost")
    if not all(shape.is_exponential for shape in model.service_shapes):
        raise NotApplicableError("the lower bound assumes exponential sizes")
    if len(model.activities[0]) * model.class_count > MAX_VARIABLES:
        raise TooLargeError(f"the lower bound would need more than {MAX_VARIABLES:,} variables")
    return np.inf if model.is_overloaded else _solve(model)


@lru_cache(maxsize=64)
def _solve(model: NetworkModel) -> float:
    (stations, classes), count = model.activities, model.class_count
    # The solver's tolerances are absolute, so time is counted in mean gaps between arrivals.
    arrivals = model.mean_arrival_rates / model.queued_arrival_rate
    rates = model.rate_matrix[stations, classes] / model.queued_arrival_rate
    eye = np.eye(count)
    leaves, joins = eye[classes], model.routing_matrix[classes]
    drifts = (rates[:, np.newaxis] * (joins - leaves)).T
    i, j = np.triu_indices(count)
    squares = (
        (i == j) * (joins + leaves)[:, i] - leaves[:, i] * joins[:, j] - leaves[:, j] * joins[:, i]
    )
    by_activity = sparse.csr_array(sparse.kron(drifts, sparse.eye_array(count)))
    no_drift = sparse.block_array(
        [
            [None, drifts, None],
            [
                arrivals[i, np.newaxis] * eye[j] + arrivals[j, np.newaxis] * eye[i],
                rates * squares.T,
                by_activity[i * count + j] + by_activity[j * count + i],
            ],
        ]
    )
    servers = np.array(model.servers, float)
    owns = 1.0 * (stations == np.arange(len(servers))[:, np.newaxis])
    activities = np.arange(len(classes))
    own_class = (np.ones(len(classes)), (activities, activities * count + classes))
    by_class = partial(sparse.kron, B=sparse.eye_array(count))
    within = sparse.block_array(
        [
            [None, sparse.csr_array(owns), None],
            [-by_class(servers[:, np.newaxis]), None, by_class(owns)],
            [
                None,
                sparse.eye_array(len(classes)),
                -sparse.csr_array(own_class, (len(classes), len(classes) * count)),
            ],
        ]
    )
    unit = model.cost_weights.max() or 1.0
    found = linprog(
        np.pad(model.cost_weights / unit, (0, within.shape[1] - count)),
        A_ub=within,
        b_ub=np.pad(servers, (0, within.shape[0] - len(servers))),
        A_eq=no_drift,
        b_eq=-np.concatenate([arrivals, (i == j) * arrivals[i]]),
    )
    if not found.success:
        raise TooLargeError("the lower bound's linear program could not be solved at these rates")
    # A job in service is present too, which the program does not see in a large pool.
    in_service = model.cost_weights @ (model.throughputs * model.mean_sizes)
    return float(max(found.fun * unit, in_service))
