"""Rawal, Kavitha and Gupta on the fluid model of polling. Their queue 1 is our queue 0."""

import math
from itertools import product
from typing import Any

import numpy as np

from qenv.arrays import Floats
from qenv.baselines import evaluate, make_policy
from qenv.baselines import polling as theory
from qenv.experiments.papers.evidence import listed, matches
from qenv.experiments.papers.findings import Chart, Claim, Findings, Paper, Series, Study, Value
from qenv.experiments.papers.stepped_fluid import step_fluid
from qenv.polling.model import PollingModel

_TABLE_SIMULATED = {
    (2, 4): {100: ("0.1848", "0.1446"), 200: ("0.2048", "0.1615"), 500: ("0.2169", "0.1712")},
    (7, 17): {100: ("0.1420", "0.1167"), 200: ("0.1464", "0.1228"), 500: ("0.1478", "0.1242")},
}
"""The mean wait at each queue, by beta and then by service rate."""
_TABLE_FLUID = {(2, 4): ("0.2245", "0.1775"), (7, 17): ("0.1484", "0.1246")}
_TABLE_JOBS, _JOBS = 10_000_000, 2_000_000
_TABLE_TOLERANCE = 0.005
_SWITCH_TIME = 0.1
_SYSTEM = "Loads 0.1 and 0.2, exponential service, and a fixed switch time of 0.1"
_SERVICE_RATES = (30, 100, 300, 1000, 3000)


def _system(service_rate: float, loads: tuple[float, float] = (0.1, 0.2)) -> PollingModel:
    return PollingModel.from_fields(
        {
            "arrival_rates": [load * service_rate for load in loads],
            "service_rates": [service_rate] * 2,
            "switch_time": _SWITCH_TIME,
            "switch_shape": "deterministic",
        }
    )


def _simulate(model: PollingModel, policy: str, jobs: int = _JOBS, **parameters: Any) -> Floats:
    """Return the mean wait at each queue, and below those their half-widths: NaN if unstable."""
    score = evaluate(model, make_policy(model, policy, **parameters), "simulation", jobs=jobs)
    if score.intervals is None:
        return np.full((2, 2), np.nan)
    return np.array([score.metrics["mean_waits"], score.intervals["mean_waits"]])


def _fluid_waits(beta: tuple[float, float]) -> Floats:
    return np.array(theory.fluid_waits(_system(100), {"name": "beta", "beta": beta}).mean_waits)


def _table() -> Findings:
    values = []
    for beta, rows in _TABLE_SIMULATED.items():
        for rate, published in rows.items():
            waits, widths = _simulate(_system(rate), "beta", _TABLE_JOBS, beta=beta)
            for k, text in enumerate(published):
                what = f"beta {beta}, rate {rate}, queue {k}"
                values.append(Value(what, text, waits[k], _TABLE_TOLERANCE, widths[k]))
        values += [
            Value(f"beta {beta}, fluid, queue {k}", text, _fluid_waits(beta)[k])
            for k, text in enumerate(_TABLE_FLUID[beta])
        ]
    return Findings(
        f"Mean waits at three service rates. {_SYSTEM}. Each pair comes from {_TABLE_JOBS:,}"
        f" simulated jobs, and agrees if it is within {_TABLE_TOLERANCE:.1%}.",
        values,
    )


def _region() -> Findings:
    model = _system(10, (0.45, 0.45))
    exhaustive, width = _simulate(model, "exhaustive")
    inner = product((1.5, 2.5, 6), repeat=2)
    edge = [("exhaustive", ratio) for ratio in (0.2, 0.5, 1, 2, 6)]
    betas = [*inner, *edge, *(beta[::-1] for beta in edge)]
    waits, widths = np.stack([_simulate(model, "beta", beta=beta) for beta in betas], axis=-1)
    best = int(np.argmin(waits[0]))
    ratios = ", ".join(map(str, betas[best]))
    corner, far = theory.fluid_region(model).exhaustive_waits, 1.05 * waits.max()
    rectangle = Claim(
        "The simulated region is a rectangle, like the fluid one.",
        bool(waits[0, best] + widths[0, best] >= exhaustive[0] - width[0]),
        f"Exhaustive service waits {exhaustive[0]:.2f} and {exhaustive[1]:.2f}, against"
        f" {corner[0]:.2f} in the fluid model, and beta ({ratios}) trades that for"
        f" {waits[0, best]:.2f} and {waits[1, best]:.2f}.",
        "At the rates of Figure 2, either wait can be well below that of exhaustive service.",
        matches([*exhaustive, *waits[:, best], corner[0]], [1.44, 1.44, 0.76, 5.8, 0.55], 0.03),
    )
    edge_x = [corner[0], corner[0], far]
    series = [
        Series("beta schedulers", waits[0], waits[1], "points"),
        Series("exhaustive", exhaustive[:1], exhaustive[1:], "points"),
        Series("edge of the fluid region", edge_x, [far, corner[1], corner[1]], "dashed"),
    ]
    labels = "mean wait at queue 0", "mean wait at queue 1"
    return Findings(
        f"Arrival rates 4.5, service rates 10, a fixed switch time of 0.1, and {_JOBS:,} simulated"
        " jobs a point. The paper does not list its values of beta.",
        claims=[rectangle],
        charts=[Chart("Figure 2: the waits that beta reaches.", *labels, series)],
    )


def _convergence() -> Findings:
    fluid, series, claims = _fluid_waits((2, 4)), [], []
    # By Theorem 5 these two schedulers are one in the fluid model.
    for colour, (name, ratios) in enumerate({"beta": (2, 4), "gamma": (4, 2)}.items()):
        runs = [_simulate(_system(rate), name, _JOBS, **{name: ratios}) for rate in _SERVICE_RATES]
        shares = np.array([waits / fluid for waits, _ in runs])
        errors = np.abs(shares - 1).max(axis=1)
        claims.append(
            Claim(
                f"The waits of {name} {ratios} tend to the fluid ones.",
                bool(np.all(np.diff(errors) < 0) and errors[-1] < 0.05),
                f"The larger error is {listed(errors, '.1%')} at the rates in turn.",
            )
        )
        for k, y in enumerate(shares.T):
            label = f"{name} {ratios}, queue {k}"
            series.append(Series(label, _SERVICE_RATES, y, "dashed" if k else "joined", colour))
    labels = "service rate", "mean wait over fluid wait"
    return Findings(
        f"{_SYSTEM}, at service rates {listed(_SERVICE_RATES, 'd')}, with {_JOBS:,} simulated jobs"
        " a point.",
        claims=claims,
        charts=[Chart("Both schedulers near the same fluid waits.", *labels, series, "x")],
    )


def _theorems() -> Findings:
    model = _system(1000)
    floor = theory.fluid_region(model).exhaustive_waits[0]
    cycle = theory.lingering_cycle(model, 0, 1.0)
    waits, widths = _simulate(model, "linger", queue=0, level=round(cycle.level or 0))
    slow_waits, _ = _simulate(_system(10), "beta", beta=(0.5, 0.8))
    return Findings(
        f"{_SYSTEM}, with {_JOBS:,} simulated jobs a policy.",
        claims=[
            Claim(
                "No stable policy has a fluid wait below that of exhaustive service.",
                bool(waits[0] + widths[0] >= floor),
                f"That wait is {floor:.4f} at queue 0. Lingering there, in a cycle of 1, gives"
                f" {cycle.mean_waits[0]:.4f} in the fluid model, and {waits[0]:.4f} ±"
                f" {widths[0]:.4f} when simulated at service rate 1000.",
                "Theorems 7 and 8 hold only if the server must leave a queue once it is empty.",
                matches([floor, cycle.mean_waits[0], waits[0]], [0.1286, 0.0889, 0.0889], 0.01),
            ),
            Claim(
                "A beta scheduler is stable only if the product of its entries is above one.",
                not np.isfinite(slow_waits).all(),
                f"At service rate 10, beta (0.5, 0.8) settles at waits of "
                f"{listed(slow_waits, '.3f', ' and ')}.",
                "The criterion of Theorem 5 is for the fluid model alone.",
                matches(slow_waits, [0.1685, 0.1306], 0.01),
            ),
        ],
    )


def _revenue() -> Findings:
    rates, services, trip, buffer, limit = (10, 20), (100, 100), 2 * _SWITCH_TIME, 2, 0.12
    stepped = step_fluid(rates, services[0], _SWITCH_TIME, buffer)
    load, drain = rates[1] / services[1], services[1] - rates[1]
    printed_loss = trip * (1 - load) / (buffer * load + trip * (1 - load))
    printed_wait = buffer / (2 * rates[1] * (1 - printed_loss))
    choice = theory.buffer_revenue(rates, services, _SWITCH_TIME, limit, 5)
    lingering = theory.fluid_cycle_given_wait(_system(100), 0, limit)
    earned = rates[1] * math.exp(-5 * lingering.mean_waits[1])
    admission = theory.admission_control(30, services, _SWITCH_TIME, 0.5, 10)
    return Findings(
        "The fluid model with service rates 100 and switch time 0.1. P1 has primary rate 30, a wait"
        " limit of 0.5 and the price exp(-10 wait). P2 has arrival rates 10 and 20, a wait limit of"
        " 0.12 and the price exp(-5 wait). Formulas are taken as printed; the loss and the wait,"
        " for a buffer of 2, stand beside a fluid moved in small steps.",
        [
            Value.of_formula(
                "P1, best secondary rate",
                admission.largest_rate,
                admission.best_rate,
                36.78175,
                "The limit of P1 need not be tight: the price can fall faster than the rate rises.",
            ),
            Value.of_formula(
                "(17), share lost",
                printed_loss,
                stepped.loss_fraction,
                0.5,
                "The last form of (17) does not follow from the first, which is right.",
            ),
            Value.of_formula(
                "(19), secondary wait",
                printed_wait,
                stepped.mean_waits[1],
                0.15,
                "Equations (19) and (20) leave out the time for which the buffer is full.",
            ),
            Value.of_formula(
                "P2, largest buffer",
                2 * limit * drain * (1 - trip),
                choice.largest_buffer,
                3.2,
                "The bound on the buffer must subtract the switch time from the wait limit.",
            ),
        ],
        [
            Claim(
                "Exhaustive service with the best buffer solves P2.",
                choice.revenue >= earned,
                f"It earns {choice.revenue:.2f}. Lingering at queue 0 keeps the same limit, loses"
                f" nothing and earns {earned:.2f}.",
                "Theorem 9 overlooks a server that lingers.",
                matches([choice.revenue, earned], [7.70126, 10.43617]),
            )
        ],
    )


PAPER = Paper(
    "polling",
    "Rawal, Kavitha and Gupta",
    "Optimal Surplus Capacity Utilization in Polling Systems via Fluid Models",
    (
        Study("polling-table", "Table I: simulated and fluid waits", _table),
        Study("polling-region", "Figure 2: the simulated region", _region),
        Study("polling-convergence", "Convergence as the service rate grows", _convergence),
        Study("polling-theorems", "Theorems 5, 7 and 8: stability and least waits", _theorems),
        Study("polling-revenue", "Problems P1 and P2: selling spare capacity", _revenue),
    ),
)
