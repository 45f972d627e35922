"""Georgiadis and Viniotis on the conservation law, and a policy whose means never settle."""

from functools import partial
from typing import NamedTuple

import numpy as np

from qenv.arrays import Floats
from qenv.baselines import evaluate, make_policy
from qenv.baselines import multiclass as theory
from qenv.baselines.simulation.estimation import step_budget
from qenv.baselines.simulation.simulator import Simulator
from qenv.experiments.papers.evidence import listed, matches
from qenv.experiments.papers.findings import Chart, Claim, Findings, Paper, Series, Study, Value
from qenv.multiclass.model import MulticlassModel

_MODEL = MulticlassModel.from_fields({"arrival_rates": [0.4, 0.2], "service_rates": [1, 1]})
_LOADS = _MODEL.mean_arrival_rates * _MODEL.mean_sizes
_SYSTEM = "Arrival rates 0.4 and 0.2, exponential sizes of mean 1, no pre-emption"
_FIRST_OCTAVE, _ODD_OCTAVE, _EVEN_OCTAVE = 12, 21, 22
_MARKS_PER_OCTAVE = 64
_TOLERANCE = 0.02
_pair = partial(listed, spec=".3f", joint=" and ")


class _Path(NamedTuple):
    """Totals along one run, with a row for each mark and, but for the first, a column per class."""

    octaves: Floats
    """The logarithm to base 2 of the busy period's number."""
    served: Floats
    waited: Floats


def _run() -> _Path:
    simulator = Simulator(
        _MODEL, make_policy(_MODEL, "alternating-priority"), replications=1, seed=0
    )
    arrival_rate = _MODEL.queued_arrival_rate
    mean_cycle = 1 / (arrival_rate * (1 - _MODEL.load))
    rows = []
    # Class 1 needs one more octave to have had as many jobs as class 0.
    for octave in np.arange(_FIRST_OCTAVE, _EVEN_OCTAVE + 1.1, 1 / _MARKS_PER_OCTAVE):
        time = mean_cycle * 2**octave
        simulator.run_until(time, step_budget(simulator, arrival_rate * time, True))
        tally, number = simulator.batch.tally(), simulator.batch.servers["busy_period"][0]
        rows.append((np.log2(number), tally.served[0], (tally.sojourn_total - tally.size_total)[0]))
    return _Path(*map(np.array, zip(*rows, strict=True)))


def _non_ergodic() -> Findings:
    path, limits = _run(), theory.alternating_limits(_MODEL)
    shown = path.octaves <= _EVEN_OCTAVE + 0.05
    octaves, waits = path.octaves[shown], (path.waited / path.served)[shown]
    counts = path.served[shown, 0]
    waited = [np.interp(counts, path.served[:, k], path.waited[:, k]) for k in (0, 1)]
    by_time, by_count = waits @ _LOADS, _LOADS @ waited / counts
    ends = [np.argmin(np.abs(octaves - octave)) for octave in (_ODD_OCTAVE, _EVEN_OCTAVE)]
    expected = np.array([limits.waits_after_odd, limits.waits_after_even])
    claims = [
        Claim(
            "The running mean waits swing for ever between two limits.",
            matches(waits[ends], expected, _TOLERANCE),
            f"After 2^{_ODD_OCTAVE} busy periods they are {_pair(waits[ends[0]])} (limits"
            f" {_pair(expected[0])}), and after 2^{_EVEN_OCTAVE} they are {_pair(waits[ends[1]])}"
            f" (limits {_pair(expected[1])}).",
        ),
        Claim(
            "Their sum, weighted by load, settles all the same.",
            matches(by_time[ends], limits.conserved, _TOLERANCE),
            f"At those times it is {_pair(by_time[ends])}; the law gives {limits.conserved:.3f}.",
        ),
        Claim(
            "It settles when each mean is over the first k jobs of its class, with one k for all.",
            matches(by_count[ends], limits.conserved, _TOLERANCE),
            f"At those two times that sum is {_pair(by_count[ends])}.",
            "Theorems 1 and 2 must average every class over the same stretch of time.",
            matches(by_count[ends], [0.783, 1.017], _TOLERANCE),
        ),
    ]
    span, x_label = octaves[[0, -1]], "log2 of the number of busy periods"
    means = [Series(f"class {k}", octaves, waits[:, k]) for k in (0, 1)]
    means += [
        Series("" if odd else f"limits of class {k}", span, [expected[odd, k]] * 2, "dashed", k)
        for k in (0, 1)
        for odd in (0, 1)
    ]
    sums = [
        Series("over the same time", octaves, by_time),
        Series("over the first k jobs of each class", octaves, by_count),
        Series("conservation law", span, [limits.conserved] * 2, "dashed", 7),
    ]
    return Findings(
        f"{_SYSTEM}. The policy alternating-priority swaps the two classes' priority each time the"
        f" number of busy periods doubles. One run of {path.served[-1].sum():,.0f} jobs; a claim"
        f" holds if it is within {_TOLERANCE:.0%}.",
        claims=claims,
        charts=[
            Chart("The means never settle.", x_label, "running mean wait", means),
            Chart("Their weighted sum does.", x_label, "sum of load times mean wait", sums),
        ],
    )


def _work() -> Findings:
    score = evaluate(_MODEL, make_policy(_MODEL, "priority", order=[0, 1]), "simulation")
    assert score.intervals is not None
    # For exponential sizes, each job present has one mean size of work left.
    residuals = _LOADS * _MODEL.mean_sizes
    work = Value(
        "(20), mean work of class 0",
        f"{residuals.sum() / (1 - _LOADS[0]) + residuals[0]:.4f}",
        score.metrics["mean_jobs"][0] * _MODEL.mean_sizes[0],
        _TOLERANCE,
        score.intervals["mean_jobs"][0] * _MODEL.mean_sizes[0],
        "The first term of (20) must be multiplied by the load of the favoured classes, which gives"
        f" {theory.performance_region(_MODEL).bounds[0] + residuals[0]:.4f}.",
        0.8,  # Class 0 waits 1 by Cobham's formula, so it has 0.4 (1 + 1) jobs of mean size 1.
    )
    return Findings(
        f"{_SYSTEM}, and priority for class 0. The formula is taken as printed, beside a"
        " simulation.",
        [work],
    )


PAPER = Paper(
    "conservation",
    "Georgiadis and Viniotis",
    "On the Conservation Law and the Performance Space of Single Server Systems",
    (
        Study(
            "non-ergodic", "The counterexample: means that never settle", _non_ergodic, in_kind=True
        ),
        Study("conservation-work", "Equation (20): the work of favoured classes", _work),
    ),
)
