"""Kavitha and Sinha on static policies for eager and tolerant jobs."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from qenv.baselines import eager_tolerant as theory
from qenv.experiments.papers.eager_systems import (
    BLOCKING,
    SOJOURN,
    Measures,
    eager_system,
    measure,
    measure_statics,
)
from qenv.experiments.papers.evidence import listed, matches
from qenv.experiments.papers.findings import Chart, Claim, Findings, Paper, Series, Study, Value

_TABLE_ADMITS = (0, 0.25, 0.5, 0.75, 1)
_TABLE_SIMULATED = {
    20: ("0.2500", "0.3525", "0.5671", "1.2377", "110.2218"),
    80: ("0.2500", "0.3387", "0.5146", "1.0417", "112.1243"),
    120: ("0.2500", "0.3373", "0.5105", "1.0367", "127.1987"),
}
"""The mean sojourn at each of the admits, by eager service rate."""
_TABLE_DERIVED = {20: 177.346, 80: 140.149, 120: 136.016}
"""The sojourn at admit 1, from the closed form for lps."""
_TABLE_LIMIT = ("0.2500", "0.3333", "0.5000", "0.9993", "127.750")
_TABLE_BLOCKING = ("1.0000", "0.7500", "0.5000", "0.2502", "0.0020")
_LEAST_BLOCKING = {("cd", 3): "0.05", ("lps", 3): "0.019", ("cd", 5): "0.002", ("lps", 5): "0.0002"}
_SIMULATION_NOISE = 0.02
_ADMITS = np.linspace(0, 1, 21)


def _table() -> Findings:
    models = {rate: eager_system("lps", 8, _TABLE_ADMITS, 0.5, rate) for rate in _TABLE_SIMULATED}
    exact = {rate: measure_statics(model, "exact") for rate, model in models.items()}
    limit = measure_statics(models[20], "theory")
    floors = [theory.lps_static_sojourn(4, 8, rate / 2, rate, 1, 8).lower for rate in models]
    too_short = (
        "Table I's simulated sojourns at admit 1 are too low, as in a run too short for its load:"
        f" the paper's own lower bound gives {listed(floors, '.2f')}."
    )
    values = []
    for k, admit in enumerate(_TABLE_ADMITS):
        values += [
            Value(f"admit {admit}, blocking", _TABLE_BLOCKING[k], exact[20].blocking[k]),
            Value(f"admit {admit}, limit", _TABLE_LIMIT[k], limit.sojourn[k]),
        ]
        values += [
            Value(
                f"admit {admit}, rate {rate}",
                simulated[k],
                exact[rate].sojourn[k],
                _SIMULATION_NOISE,
                *((None, too_short, _TABLE_DERIVED[rate]) if admit == 1 else ()),
            )
            for rate, simulated in _TABLE_SIMULATED.items()
        ]
    excess = exact[20].sojourn / limit.sojourn - 1
    close = Claim(
        "At eager service rate 20, most sojourns are within 10% of the limit.",
        bool(np.mean(excess <= 0.1) > 0.5),
        f"They exceed it by {listed(excess, 'z.0%')}.",
        "Section VI overstates the accuracy of the limit at rate 20.",
        matches(1 + excess, [1, 1.0571, 1.1333, 1.2391, 1.3882]),
    )
    return Findings(
        "Blocking, and the mean sojourn in the limit and at three eager service rates: lps with 8"
        " servers, tolerant arrival rate 4 and service rate 8, eager load 0.5."
        " The computed values are exact. The paper simulated its sojourns and"
        f" gives no intervals, so those agree if they are within {_SIMULATION_NOISE:.0%}.",
        values,
        [close],
    )


def _on_one_curve(curves: list[Measures], arrival_rate: float, load: float) -> tuple[bool, str]:
    """Set the sojourn on the chain, at a very high eager rate, beside the conservation law's."""
    law = partial(theory.static_conservation, arrival_rate, 8, load)
    errors = [
        sojourn / law(min(blocking, 1)).mean_tolerant_sojourn - 1
        for curve in curves
        for sojourn, blocking in zip(curve.sojourn, curve.blocking, strict=True)
    ]
    worst = float(np.abs(errors).max())
    return worst < 0.01, f"At eager service rate 100,000 the chain is within {worst:.3%} of it."


def _regions() -> Findings:
    models = {
        (kind, servers): eager_system(kind, servers, _ADMITS, 0.9 / servers, 1e5, 5.6)
        for kind, servers in _LEAST_BLOCKING
    }
    limit = {key: measure_statics(model, "theory") for key, model in models.items()}
    values = [
        Value(f"{kind}, {servers} servers", text, limit[kind, servers].blocking[-1])
        for (kind, servers), text in _LEAST_BLOCKING.items()
    ]
    exact = [measure_statics(models[kind, 5], "exact") for kind in ("cd", "lps")]
    overlap = Claim(
        "With 5 servers, cd and lps lie on one curve.", *_on_one_curve(exact, 5.6, 0.18)
    )
    region = [
        Series(
            f"{kind}, {k} servers",
            m.blocking,
            m.sojourn,
            "rings" if kind == "cd" else "line",
            k // 5,
        )
        for (kind, k), m in limit.items()
    ]
    three = {kind: limit[kind, 3] for kind in ("cd", "lps")}
    blocking = [Series(kind, _ADMITS, m.blocking) for kind, m in three.items()]
    sojourns = [Series(kind, _ADMITS, m.sojourn) for kind, m in three.items()]
    return Findings(
        "Tolerant arrival rate 5.6 and service rate 8, eager load 0.9 over the number of servers,"
        " admit from 0 to 1, in the limit. The values are the least blocking.",
        values,
        [overlap],
        [
            Chart("Figure 6: the static regions.", BLOCKING, SOJOURN, region, "y"),
            Chart("Figure 7: blocking with 3 servers.", "admit", BLOCKING, blocking),
            Chart("Figure 7: sojourn with 3 servers.", "admit", SOJOURN, sojourns, "y"),
        ],
    )


def _conservation() -> Findings:
    finite = []
    for colour, load in enumerate((0.2, 0.4)):
        m = measure_statics(eager_system("lps", 3, _ADMITS, load, 20), "theory")
        finite.append(Series(f"eager load {load}, limit", m.blocking, m.sojourn, "line", colour))
        for rate in (20, 100):
            m = measure_statics(eager_system("lps", 3, _ADMITS[::2], load, rate), "exact")
            series = Series(f"rate {rate}", m.blocking, m.sojourn, "points", colour)
            finite.append(replace(series, style="rings") if rate == 20 else series)
    curves = {
        f"{kind}, {servers} servers": measure_statics(
            eager_system(kind, servers, _ADMITS[::2], 0.8, 1e5, 1), "exact"
        )
        for kind, servers in (("cd", 3), ("lps", 3), ("lps", 50))
    }
    law = theory.static_region(1, 8, 0.8, 0, 1)
    complete = [Series("conservation law", law.blocking_probability, law.mean_tolerant_jobs)]
    complete += [Series(name, m.blocking, m.sojourn, "rings") for name, m in curves.items()]
    few, many = (curves[f"lps, {servers} servers"].blocking[-1] for servers in (3, 50))
    return Findings(
        "Tolerant service rate 8. Figure 3 has lps with 3 servers and tolerant arrival rate 4;"
        " Figures 8 and 9 have eager load 0.8 and tolerant arrival rate 1. Points are exact.",
        claims=[
            Claim(
                "Every static policy lies on the curve of the pseudo-conservation law.",
                *_on_one_curve(list(curves.values()), 1, 0.8),
            ),
            Claim(
                "More servers reach more of that curve.",
                bool(many < few),
                f"lps blocks at least {few:.3g} with 3 servers, and {many:.2g} with 50.",
            ),
        ],
        charts=[
            Chart("Figure 3: finite eager service rates.", BLOCKING, SOJOURN, finite),
            Chart("Figures 8 and 9: policies on the law's curve.", BLOCKING, SOJOURN, complete),
        ],
    )


def _admit_when_idle() -> Findings:
    model = eager_system("lps", 4, _ADMITS, 0.4, 1e5)
    static, full = measure_statics(model, "exact"), len(_ADMITS) - 1
    dynamic = measure(model, "exact", "table", "actions", [[full, k] for k in range(full + 1)])
    saved = static.blocking - dynamic.blocking
    change = np.abs(dynamic.sojourn / static.sojourn - 1).max()
    free = Claim(
        "Admitting all while no tolerant job is present lowers blocking at the same sojourn.",
        bool(np.all(saved[:-1] > 0) and change < 0.01),
        f"Blocking falls by up to {saved.max():.3f}, and sojourns move by up to {change:.3%}.",
    )
    series = [
        Series("static", static.blocking, static.sojourn, "joined"),
        Series("admit all when idle", dynamic.blocking, dynamic.sojourn, "joined"),
    ]
    return Findings(
        "lps with 4 servers, tolerant arrival rate 4 and service rate 8, eager load 0.4, solved"
        " exactly at eager service rate 100,000.",
        claims=[free],
        charts=[Chart("Figure 10: a first dynamic policy.", BLOCKING, SOJOURN, series)],
    )


def _formulas() -> Findings:
    lps = theory.effective_service_moments({"kind": "lps", "servers": 8, "admit": 0.5}, 10, 20, 8)
    busy = theory.lps_static_sojourn(4, 8, 10, 20, 0.5, 8).busy_second_moment
    cd = theory.effective_service_moments({"kind": "cd", "servers": 5}, 0.4e6, 1e6, 8)
    terms = np.array([0.4**jobs / math.factorial(jobs) for jobs in range(6)])
    total, spare = terms.sum(), terms @ np.linspace(1, 0, 6)
    twice = (
        "Equation (9) divides by the squared eager service rate, which its constants hold already."
    )
    offered = (
        "Equation (14) needs the servers times the eager load in its sums, and a squared"
        " denominator in its second moment."
    )
    printed_9, printed_14 = 2 * lps.mean**2 + 5 * busy / 20**2 / 8, total / (8 * spare)
    values = [
        Value.of_formula("(9), second moment", printed_9, lps.second_moment, 0.062961, twice),
        Value.of_formula("(14), mean", printed_14, cd.mean, 0.203358, offered),
        Value.of_formula(
            "(14), second moment", 2 * total * printed_14, cd.second_moment, 0.082709, offered
        ),
    ]
    bounds = theory.lps_static_sojourn(0.5, 8, 16, 20, 1, 8)
    (sojourn,) = measure_statics(eager_system("lps", 8, [1], 0.8, 20, 0.5), "exact").sojourn
    example = "With eager load 0.8, admit 1 and tolerant arrival rate 0.5, the sojourn is"
    return Findings(
        "The moments of a tolerant job's time in service, by each formula as printed and by a"
        " linear solve, at tolerant service rate 8. Equation (9) and the bounds have lps with 8"
        " servers and eager service rate 20, and (9) has admit 0.5 and eager load 0.5. Equation"
        " (14) has cd with 5 servers and eager load 0.4, in the limit.",
        values,
        [
            Claim(
                "The lower system of (11) bounds the sojourn.",
                bool(bounds.lower <= sojourn),
                f"{example} {sojourn:.4f} and that system's is {bounds.lower:.4f}.",
            ),
            Claim(
                "The upper system of (11) bounds the sojourn.",
                bool(sojourn <= bounds.paper_upper),
                f"{example} {sojourn:.4f} and that system's is {bounds.paper_upper:.4f}.",
                "The upper bound of (11) can fail: what is left of an eager busy period can be"
                " longer, on average, than a fresh one.",
                matches([sojourn, bounds.paper_upper], [1.386365, 1.378355]),
            ),
        ],
    )


PAPER = Paper(
    "static",
    "Kavitha and Sinha",
    "Queueing with Heterogeneous Users: Block Probability and Sojourn times",
    (
        Study("static-table", "Table I: finite rates beside the limit", _table),
        Study("static-regions", "Figures 6 and 7: the regions of cd and lps", _regions),
        Study("static-conservation", "Figures 3, 8 and 9: one curve", _conservation, in_kind=True),
        Study("static-idle", "Figure 10: admit all when idle", _admit_when_idle, in_kind=True),
        Study("static-formulas", "Equations (9), (11) and (14): moments and bounds", _formulas),
    ),
)
