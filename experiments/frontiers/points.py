"""`frontier`: scoring the policies that make up the trade-off between a model's classes."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from qenv.agents.training import Progress
from qenv.baselines.exact.frontier import exact_frontier
from qenv.baselines.formulas.trade_off import Family, TradeOff, competing_metrics
from qenv.baselines.policies.adapters import Features, PolicyLike
from qenv.baselines.policies.catalog import catalog_for
from qenv.baselines.scoring.methods import MIN_JOBS
from qenv.errors import InputError, NotApplicableError, TooLargeError
from qenv.experiments.frontiers.result import Frontier
from qenv.experiments.frontiers.series import Series
from qenv.experiments.parallel.runner import Runner
from qenv.experiments.parallel.tasks import Outcome
from qenv.experiments.pipeline.entries import AgentLike, Entry
from qenv.experiments.pipeline.resolving import check_sizes, resolve_entries
from qenv.experiments.pipeline.rows import finish_rows
from qenv.experiments.pipeline.runs import Case, find_optimum, train_entries
from qenv.experiments.pipeline.scoring import Scoring
from qenv.models.base import Model
from qenv.models.validation import check_whole
from qenv.numerics import with_numpy_defaults
from qenv.scenarios import Scenario, load_scenario

DEFAULT_JOBS = 500_000
_DRAWN_CLASSES = (2, 3)
_EMPHASIS = 4
"""One agent is trained with each class's cost multiplied by this, and one with the costs given."""


@with_numpy_defaults
def frontier(
    model: Scenario,
    policies: Iterable[PolicyLike] = (),
    *,
    agent: AgentLike = None,
    seed: int = 0,
    steps: int | None = None,
    jobs: int = DEFAULT_JOBS,
    progress: Progress | None = None,
    budget: int | None = None,
    timeout: float | None = None,
    workers: int | None = None,
    features: Features | str | None = None,
    observe: str | None = None,
    wrappers: Any = None,
) -> Frontier:
    """Return the trade-off between two or three classes: by theory, exactly, and as learned.

    Args:
        model: A built-in name, a file, a mapping or a model.
        policies: Policies to overlay.
        agent: What to train at a few cost weightings, and overlay, as for `compare`.
        seed: The seed of the training and the simulations.
        steps: As for `compare`.
        jobs: How many jobs to simulate for each score that is not exact.
        progress: Called now and then as `progress(done, total)`.
        budget: As for `compare`.
        timeout: Likewise.
        workers: Likewise.
        features: Likewise.
        observe: Likewise.
        wrappers: Likewise.

    Examples:
        >>> found = frontier("multiclass-two", ["fcfs"])
        >>> found.metrics, found.rows[-1]["policy"]
        (('mean_waits[0]', 'mean_waits[1]'), 'fcfs')
    """
    model, sizes = load_scenario(model), check_sizes(steps, budget)
    runner = Runner(workers, None, progress, timeout)
    scoring = Scoring(None, check_whole("seed", seed, 0), check_whole("jobs", jobs, MIN_JOBS))
    _check_drawable(model)
    entries = resolve_entries(
        agent, policies, features=features, observe=observe, wrappers=wrappers
    )
    learners = [entry.with_training(sizes).for_model(model) for entry in entries if entry.training]
    if sizes and not learners:
        raise InputError(f"{', '.join(sizes)}: only an agent is trained, so name one too")
    overlays = [entry.load(model) for entry in entries if not entry.training]
    notes: list[str] = []
    trade_off, best = _find_trade_off(model, notes), find_optimum(Case(model, model.title))
    # Overlays are scored first, so that one that does not fit is refused before the long work.
    policies = [*overlays, *(each for family in trade_off.families for each in family.policies)]
    rows = iter(finish_rows([({}, Outcome(scoring.result(model, p))) for p in policies], best))
    overlaid = [Series(repr(policy), "overlay", [next(rows)]) for policy in overlays]
    families = [
        Series(f.label, "family", [next(rows) for _ in f.policies]) for f in trade_off.families
    ]
    is_faulty = any("fault" in row for each in families + overlaid for row in each.rows)
    exact = _exact_frontier(model, None if is_faulty else best["optimum"], notes)
    series = [*_curves(trade_off), *exact, *families, *overlaid]
    series += _learn(model, learners, scoring, runner) if learners else []
    found = Frontier(
        model, trade_off.metrics, series, notes, best["optimum"], scoring.seed, scoring.jobs
    )
    if not any(each.stable_rows for each in series):
        reasons = (row["reason"] for each in series for row in each.rows if row.get("reason"))
        raise NotApplicableError(
            f"no policy has a point to draw: {next(reasons, 'none is stable')}"
        )
    return found


def _check_drawable(model: Model) -> None:
    """Refuse, before any work, what cannot be drawn."""
    if model.class_count not in _DRAWN_CLASSES:
        raise NotApplicableError(
            f"the trade-off can be drawn for two or three classes; {model.title} has"
            f" {model.class_count}"
        )
    if model.is_overloaded:
        raise NotApplicableError(
            f"{model.title} has no trade-off: its load is {model.load:.4g}, so no policy is stable"
        )


def _find_trade_off(model: Model, notes: list[str]) -> TradeOff:
    catalog = catalog_for(model.system)
    try:
        trade_off = catalog.trade_off(model)
    except NotApplicableError as error:
        notes.append(f"Theory's curves are left out: {error}.")
        rules = Family("simple rules", tuple(catalog.threshold_family(model)))
        return TradeOff(competing_metrics(model), (), (rules,))
    if not trade_off.curves:
        notes.append(f"Theory's curves are left out: {_why_no_curves(model, trade_off)}.")
    return trade_off


def _why_no_curves(model: Model, trade_off: TradeOff) -> str:
    policy = trade_off.families[-1].policies[-1]
    try:
        reason = policy.theory(policy.equip(model)).reason
    except NotApplicableError as error:
        reason = str(error)
    return reason or "its assumptions do not cover this model"


def _curves(trade_off: TradeOff) -> Iterator[Series]:
    for curve in trade_off.curves:
        points = (
            dict(zip(trade_off.metrics, point, strict=True)) for point in curve.points.tolist()
        )
        rows = [{"method": "theory", "stable": True, **point} for point in points]
        yield Series(curve.label, "region" if curve.style == "region" else "curve", rows)


def _exact_frontier(model: Model, optimum: float | None, notes: list[str]) -> list[Series]:
    try:
        scores = exact_frontier(model)
    except (NotApplicableError, TooLargeError) as error:
        notes.append(f"The exact frontier is left out: {error}.")
        return []
    if not scores:
        notes.append("The exact frontier is left out: no policy is stable.")
        return []
    gaps = [score.cost / optimum - 1 if optimum else None for score in scores]
    rows = [score.to_dict() | {"gap": gap} for score, gap in zip(scores, gaps, strict=True)]
    return [Series("exact frontier", "frontier", rows)]


def _learn(model: Model, learners: list[Entry], scoring: Scoring, runner: Runner) -> list[Series]:
    """Train at each weighting. A row's cost and gap are for the weights that it was trained on."""
    owners = np.array([part.job_class for part in model.cost_parts])
    factors = _EMPHASIS ** (owners == np.arange(-1, model.class_count)[:, np.newaxis])
    weightings = np.unique(factors * model.cost_weights, axis=0)
    cases = [Case(model.with_cost_weights(each), f"costs {each}") for each in weightings]
    runs = [(case, entry, scoring.seed, scoring) for entry in learners for case in cases]
    rows: dict[str, list[Any]] = {entry.label: [] for entry in learners}
    for (case, entry, _, _), outcome in zip(runs, train_entries(runs, runner), strict=True):
        head = {"policy": entry.label, "parameters": {"costs": case.model.cost_weights.tolist()}}
        rows[entry.label] += finish_rows([(head, outcome)], find_optimum(case))
    return [Series(label, "agent", own) for label, own in rows.items()]
