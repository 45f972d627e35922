"""Races of the exact method on heavy and uneven polling systems, beside a sparse factorisation."""

from collections.abc import Callable, Iterator
from functools import partial
from time import process_time
from typing import NamedTuple

from scipy import sparse
from scipy.sparse.linalg import splu

from qenv.baselines.exact.chain import chains_for
from qenv.baselines.exact.chain_values import search
from qenv.baselines.exact.policy_iteration import Optimiser
from qenv.baselines.scoring.evaluation import evaluate
from qenv.baselines.scoring.result import Score
from qenv.experiments.bench.timing import Effort, Race, medians
from qenv.models.base import Model
from qenv.polling.model import PollingModel, serve_exhaustively
from qenv.scenarios import load_scenario

_GRID = 400
_QUICK_LOAD = 0.7
"""A rough look multiplies the arrival rates by this."""


class _Case(NamedTuple):
    name: str
    work: Callable[[Model], Score]
    model: Model
    factorisations: float
    """The time allowed."""


def exact_answers(effort: Effort) -> Iterator[Race]:
    """Find optima and exact scores. The score of a function must agree with the formula."""
    is_full, side = effort.scale >= 1, round(_GRID * effort.scale**0.5)
    cases = _cases(1 if is_full else _QUICK_LOAD)
    scores: dict[str, Score] = {}

    def run(case: _Case) -> None:
        scores[case.name] = case.work(case.model)

    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    works = [partial(splu, sparse.kronsum(line, line, format="csc"), "MMD_AT_PLUS_A")]
    trials = [partial(_cpu_seconds, work) for work in (*works, *(partial(run, c) for c in cases))]
    theirs, *ours = medians(trials, Effort(3 if is_full else 1))
    for case, time in zip(cases, ours, strict=True):
        score, agree = scores[case.name], None
        if case.work is _score_function:
            agree = abs(score.cost - _score_named(case.model).cost) <= (score.error_bound or 0)
        beside, target = f"splu, {side} x {side} grid", 1 / case.factorisations
        yield Race(case.name, beside, "answer", [time, theirs], target if is_full else None, agree)


def _cases(factor: float) -> list[_Case]:
    def polling(rates: list[float], speed: float, switch: float, cost: float) -> Model:
        return PollingModel(
            arrival_rates=tuple(factor * rate for rate in rates),
            service_rates=(speed, 1),
            switch_time=switch,
            holding_costs=(1, cost),
        )

    heavy, uneven = polling([0.485, 0.485], 1, 0.5, 1), polling([13.234, 0.206], 67.8, 0.686, 1.52)
    fixed = load_scenario("polling-heavy", arrival_rates=[4.75 * factor] * 2, holding_costs=[1, 3])
    return [
        _Case("solve, heavy load", _solve, polling([0.6, 0.33], 1, 0.5, 3), 5),
        _Case("solve, heavy load and fixed switches", _solve, fixed, 20),
        _Case("a function's score, uneven jobs", _score_function, uneven, 5),
        _Case("a function's score, heavy load", _score_function, heavy, 20),
        _Case("exhaustive by name, heavy load", _score_named, heavy, 2),
    ]


def _solve(model: Model) -> Score:
    """Do as `solve` does, without its cache."""
    return search(Optimiser(chains_for(model))).score(model)


def _score_function(model: Model) -> Score:
    return evaluate(model, serve_exhaustively, "exact")


def _score_named(model: Model) -> Score:
    return evaluate(model, "exhaustive", "exact")


def _cpu_seconds(work: Callable[[], object]) -> float:
    """These trials are too long for taking turns to even out a busy machine."""
    start = process_time()
    work()
    return process_time() - start
