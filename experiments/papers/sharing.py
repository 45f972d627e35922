"""Izagirre, Ayesta and Verloop on interpolations for time sharing. Their class 1 is our class 0."""

import math
from dataclasses import astuple
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import quad

from qenv.arrays import Floats
from qenv.baselines import Policy, evaluate, make_policy
from qenv.baselines import multiclass as theory
from qenv.experiments.papers.evidence import listed, matches
from qenv.experiments.papers.findings import Chart, Claim, Findings, Paper, Series, Study, Value
from qenv.experiments.papers.sharing_printed import PrintedFormulas
from qenv.multiclass.model import MulticlassModel

_RELATIVE, _DPS = "relative-priority", "dps"
_LOADS = np.linspace(0.02, 0.98, 33)
_NONZERO_SHARES = (1, 0.1, 0.01)
"""The paper's w: the share of class 1's jobs that have any size."""
_MOMENTS = "E[N]", "E[N²]"
_ERROR = "The error is 100 (exact - approximate) / exact, and N counts all the jobs present."


class _Scenario(NamedTuple):
    shares: tuple[float, float]
    sizes: tuple[float, float]
    weights: tuple[float, float]

    def at(self, policy: str, load: float, shapes: Any = None) -> tuple[MulticlassModel, Policy]:
        model = MulticlassModel.from_fields(
            {
                "arrival_rates": [load * share / self.mean_size for share in self.shares],
                "service_rates": [1 / size for size in self.sizes],
                "service_shapes": shapes or ["exponential"] * 2,
                "preemptive": policy == _DPS,
            }
        )
        return model, make_policy(model, policy, weights=list(self.weights))

    @property
    def mean_size(self) -> float:
        return float(np.dot(self.shares, self.sizes))

    def errors(self, policy: str, shapes: Any = None) -> Floats:
        """Return the errors in percent, with a row for each moment and a column for each load."""
        found = (theory.interpolation_error(*self.at(policy, load, shapes)) for load in _LOADS)
        return np.transpose([astuple(errors) for errors in found])


_FIRST = _Scenario((8 / 12, 4 / 12), (11 / 3, 44 / 3), (2, 5))
_SECOND = _Scenario((7 / 12, 5 / 12), (11 / 3, 44 / 3), (2, 5))
_THIRD = _Scenario((8 / 12, 4 / 12), (5, 2), (5, 1))


def _degenerate(nonzero_share: float) -> list[Any]:
    return ["exponential", {"kind": "degenerate-hyperexponential", "scv": 2 / nonzero_share - 1}]


def _error_charts(figure: str, errors: dict[str, Floats]) -> list[Chart]:
    return [
        Chart(
            f"{figure}, {moment}.",
            "load",
            f"error of {moment} (%)",
            [Series(label, _LOADS, rows[k]) for label, rows in errors.items()],
        )
        for k, moment in enumerate(_MOMENTS)
    ]


def _worst_as_sizes_vary(policy: str, errors: dict[str, Floats], erratum: str | None) -> Claim:
    worst = np.abs(list(errors.values())).max(axis=2)
    first, second = (listed(column / 100, ".2%") for column in worst.T)
    return Claim(
        f"In scenario 2 the error of {policy} is largest as w nears 0.",
        bool(np.all(np.diff(worst, axis=0) > 0)),
        f"At w = 1, 0.1 and 0.01 the worst error is {first} for E[N], and {second} for E[N²].",
        erratum,
        policy == _DPS and matches(worst.T, [[0.89, 0.46, 0.39], [2.42, 2.20, 2.13]], 0.015),
    )


def _errors() -> Findings:
    dps = _FIRST.errors(_DPS)
    relative_by_w, dps_by_w = (
        {f"w = {w}": _SECOND.errors(policy, _degenerate(w)) for w in _NONZERO_SHARES}
        for policy in (_RELATIVE, _DPS)
    )
    third = [Series(moment, _LOADS, row) for moment, row in zip(_MOMENTS, dps, strict=True)]
    return Findings(
        f"Scenarios 1 and 2, with weights 2 and 5. {_ERROR} In scenario 2, only a share w of class"
        " 1's jobs have any size. The paper prints no data for its curves, only these two maxima.",
        [
            Value("scenario 1, dps, worst error of E[N] (%)", "1.2", np.abs(dps[0]).max()),
            Value("scenario 1, dps, worst error of E[N²] (%)", "3", np.abs(dps[1]).max()),
        ],
        [
            _worst_as_sizes_vary(_RELATIVE, relative_by_w, None),
            _worst_as_sizes_vary(_DPS, dps_by_w, "The text on Figure 4 has the trend reversed."),
        ],
        [
            *_error_charts("Figure 2: scenario 2 under relative priority", relative_by_w),
            *_error_charts("Figure 4: scenario 2 under dps", dps_by_w),
            Chart("Figure 3: scenario 1 under dps.", "load", "error (%)", third),
        ],
    )


def _shapes() -> Findings:
    shapes = {
        "exponential": "exponential",
        "hyperexponential, scv 4": {"kind": "hyperexponential", "scv": 4},
        "Lomax, index 3.5": {"kind": "lomax", "index": 3.5},
    }
    errors = {label: _FIRST.errors(_RELATIVE, [shape] * 2) for label, shape in shapes.items()}
    first, second = np.abs(list(errors.values())).max(axis=2).T
    return Findings(
        f"Scenario 1 under relative priority. {_ERROR} The paper's Pareto is our Lomax shape.",
        claims=[
            Claim(
                "E[N] is accurate for every shape, and E[N²] is far worse for the Pareto one, where"
                " the paper finds 30%.",
                bool(first.max() < 10 and second[-1] > 2 * second[:-1].max()),
                f"The worst error of E[N] is {first.max():.1f}%. That of E[N²] is {second[-1]:.1f}%"
                f" for the Lomax shape, and {second[:-1].max():.1f}% for the others.",
            )
        ],
        charts=_error_charts("Figure 1: scenario 1 under relative priority", errors),
    )


def _tails() -> Findings:
    system, times = _FIRST.at(_DPS, 0.6), np.linspace(0.5, 60, 120)
    given, overall = (
        [theory.wait_tail(*system, k, times, size) for k in (0, 1)] for size in (11 / 3, None)
    )
    series = [
        Series(f"class {k}, size 11/3", times, given[k].clip(max=1), "dashed", k) for k in (0, 1)
    ]
    series += [
        Series(f"class {k}, any size", times, overall[k].clip(max=1), "line", k) for k in (0, 1)
    ]
    return Findings(
        "Scenario 1 under dps at load 0.6, by the paper's approximation. It can pass one near a"
        " wait of zero, and is cut off there.",
        claims=[
            Claim(
                "Among jobs of one size, those of class 1, which has more weight, wait less.",
                bool(np.all(given[1] <= given[0])),
                f"Its tail is the lower at {np.sum(given[1] <= given[0])} of {len(times)} points.",
            ),
            Claim(
                "Over all sizes, class 0 has the higher tail at short waits.",
                bool(np.any(overall[0] > overall[1])),
                f"It is the higher at {np.sum(overall[0] > overall[1])} of {len(times)} points.",
                "The text on Figure 5 swaps the classes: the larger jobs wait longer.",
                matches([tail[0] for tail in overall], [0.663686, 1.014380]),
            ),
        ],
        charts=[Chart("Figure 5: the tails of the wait.", "x", "P(wait > x)", series)],
    )


def _moments() -> Findings:
    shares, found = np.geomspace(0.01, 1, 9), {}
    for policy in (_DPS, _RELATIVE):
        for method in ("exact", "theory"):
            moments = [
                theory.job_moments(*_THIRD.at(policy, 0.7, _degenerate(w)), method) for w in shares
            ]
            found[policy, method] = np.array(
                [(m.mean_total, m.second_moment_total) for m in moments]
            )
    means = {key: rows[0, 0] for key, rows in found.items()}
    charts, x_label = [], "w, the share of class 1's jobs that have any size"
    for k, moment in enumerate(_MOMENTS):
        series = [
            Series(
                f"{p}, {m}", shares, y[:, k], "line" if m == "exact" else "rings", int(p != _DPS)
            )
            for (p, m), y in found.items()
        ]
        charts.append(Chart(f"Figure 6: scenario 3, {moment}.", x_label, moment, series, "xy"))
    better = Claim(
        "As w nears 0, dps holds fewer jobs than relative priority, exactly and approximately.",
        all(means[_DPS, method] < means[_RELATIVE, method] for method in ("exact", "theory")),
        f"At w = 0.01 they hold {means[_DPS, 'exact']:.3f} and {means[_RELATIVE, 'exact']:.2f}; the"
        f" approximation says {means[_DPS, 'theory']:.3f} and {means[_RELATIVE, 'theory']:.2f}.",
    )
    return Findings("Scenario 3, with weights 5 and 1, at load 0.7.", (), [better], charts)


def _formulas() -> Findings:
    load, printed = 0.6, PrintedFormulas(*map(np.array, _FIRST))
    mean, exact_mean = (
        theory.job_moments(*_FIRST.at(_DPS, load), way).mean_total for way in ("theory", "exact")
    )
    last_term = partial(printed.last_term_of_28, 0.9, 400)
    values = [
        Value.of_formula(
            f"(24), E[N] at load {load}",
            printed.equation_24(load),
            mean,
            1.709670,
            "Equations (20), (24) and (25) and Proposition 6.4 divide by the mean size twice. The"
            f" exact E[N] is {exact_mean:.4f}.",
        ),
        Value.of_formula(
            "Proposition 5.8, transform at 0.0001",
            printed.proposition_5_8(load, 1e-4),
            theory.wait_transform(*_FIRST.at(_RELATIVE, load), 0, 1e-4).value,
            0.997707,
            "Proposition 5.8 must open with one minus the squared load: a transform is 1 at 0.",
        ),
        Value.of_formula(
            "(29), last term of P(wait > 400) at load 0.9",
            last_term(_FIRST.sizes[0]),
            quad(lambda x: math.exp(-x) * last_term(x * _FIRST.sizes[0]), 0, math.inf)[0],
            0.025507,
            "Equation (29) puts the mean size in the exponent, where it must average (28) over"
            " sizes.",
        ),
    ]
    approximate, exact = (
        np.dot(_FIRST.shares, evaluate(*_FIRST.at(_DPS, load), method).metrics["mean_sojourns"])
        for method in ("theory", "exact")
    )
    sojourn = Claim(
        "With exponential sizes, the approximate mean sojourn of all jobs is exact.",
        math.isclose(approximate, exact, rel_tol=1e-6),
        f"At load {load} it is {approximate:.3f}, and the exact one is {exact:.3f}.",
        "Only the sum of the sojourns weighted by load is exact.",
        matches([approximate, exact], [20.896, 20.674]),
    )
    return Findings(
        "Scenario 1, and class 0 where a class is needed. Each formula is taken as printed, beside"
        " its corrected form.",
        values,
        [sojourn],
    )


PAPER = Paper(
    "sharing",
    "Izagirre, Ayesta and Verloop",
    "Interpolation approximations for the steady-state distribution in multi-class"
    " resource-sharing systems",
    (
        Study("sharing-errors", "Figures 2 to 4: errors of the approximations", _errors),
        Study("sharing-shapes", "Figure 1: errors by the shape of sizes", _shapes, in_kind=True),
        Study("sharing-tails", "Figure 5: tails of the wait", _tails, in_kind=True),
        Study("sharing-moments", "Figure 6: dps beside relative priority", _moments, in_kind=True),
        Study("sharing-formulas", "Equations (24) and (29), and Proposition 5.8", _formulas),
    ),
)
