"""Scoring by independent replications: running them until they settle, then 95% intervals."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from qenv.arrays import Floats
from qenv.baselines.policies.base import Policy
from qenv.baselines.policies.decisions import decide, sees_only_counts
from qenv.baselines.scoring.result import Method, Score
from qenv.baselines.scoring.waits import WaitQuery
from qenv.baselines.simulation import divergence
from qenv.baselines.simulation.far_states import keeps_growing, serves_a_lone_job
from qenv.baselines.simulation.intervals import half_width
from qenv.baselines.simulation.plan import Marks, Plan, Replications, plan_run, step_budget
from qenv.baselines.simulation.tails import possible_shortfall, random_times
from qenv.baselines.simulation.wait_histograms import WaitHistograms
from qenv.errors import InputError
from qenv.kernel.tally import Meter, Tally
from qenv.models.base import Metrics, Model

SHORT_RUN_SPREAD = 0.3
"""Replications whose costs spread by more than this share are short beside the queue's memory."""
LARGE_SHORTFALL = 0.15
"""Above this share of the cost, the allowance for times never drawn is too rough to rely on."""
FEW_JOBS = 100
"""The spread between replications says little about a class that had fewer jobs than this."""
_UNSEEN_LOSSES, _NOTABLE_SHARE = 3, 0.01


def score_by_replications(
    model: Model,
    policy: Policy,
    method: Method,
    start: Callable[[int, list[float]], Replications],
    *,
    seed: int,
    jobs: int,
    is_pure: bool,
    waits: WaitQuery | None = None,
) -> Score:
    """Estimate the policy's cost and metrics from about `jobs` jobs of the queued classes.

    `start` makes so many replications, whose totals are read at such times. A policy that `is_pure`
    may also be asked about states that they do not reach.
    """
    estimation = _Estimation(model, policy, method, {"seed": seed}, is_pure)
    if reason := estimation.why_infinite():
        return estimation.undecided(f"{reason}, so mean queues are infinite and no run finds them")
    plan = plan_run(model, jobs)
    runs = start(plan.replications, plan.times)
    if waits is None:
        return estimation.run(runs, plan)
    histograms = WaitHistograms(model, waits, plan)
    for row, batch in enumerate(runs.batches):
        batch.record_jobs(histograms, row)
    if not (score := estimation.run(runs, plan)).stable:
        return score
    for batch in runs.batches:
        batch.flush_records()
    metrics, intervals = histograms.estimate(*estimation.window)
    intervals = (score.intervals or {}) | intervals
    return replace(score, metrics=score.metrics | metrics, intervals=intervals)


class _Estimation:
    """One policy's replications, run stage by stage until they give a cost or a verdict."""

    def __init__(
        self,
        model: Model,
        policy: Policy,
        method: Method,
        details: dict[str, Any],
        is_pure: bool,
    ) -> None:
        self._model, self._policy, self._method, self._details = model, policy, method, details
        self._is_pure, self._can_ask = is_pure, is_pure and sees_only_counts(model, policy)
        self._is_proved_stable = not model.lossless_classes or policy.is_stable(model) is True
        try:
            self._times = random_times(model, policy.actions, self._ask if self._can_ask else None)
        except InputError:  # It has no answer for very long queues, and may never need one.
            self._times, self._can_ask = random_times(model, policy.actions, None), False
        self._totals: divergence.Totals = {}
        self.window = 0.0, 0.0
        """The marks between which a stable policy was measured."""

    def why_infinite(self) -> str | None:
        """Name a random time that is sure to make the cost infinite, if there is one."""
        if self._can_ask or not self._model.has_finite_means(self._policy.actions):
            for time in self._times:
                if time.has_infinite_moment:
                    moment = "variance" if time.order == 2 else f"moment of order {time.order:.3g}"
                    return f"other jobs wait for the {time.name}, of infinite {moment}"
        return None

    def run(self, runs: Replications, plan: Plan) -> Score:
        totals, costs = self._totals, self._holding_costs()
        for marks in plan.stages:
            if not self._advance(runs, marks):
                return self._judge_stall(runs)
            if divergence.grows_steadily(self._model, totals, marks):
                if self._cannot_come_back(runs):
                    jobs = np.median(self._waiting(runs).sum(axis=1))
                    return self._unstable(f"the queues grew steadily, to {jobs:,.0f} jobs")
            elif not (
                divergence.is_rising(totals, marks.twelfth, marks.third, marks.end, costs)
                or divergence.still_grows(totals, marks)
            ):
                return self._conclude(runs, marks, marks.sixth)
        if divergence.still_grows(totals, marks):
            return self.undecided("a queue was still growing when the run ended; try more jobs")
        # No longer run is allowed, so more of this one goes to the warm-up.
        if divergence.is_rising(totals, marks.quarter, marks.half, marks.end, costs):
            self._warn("the queues were still rising, so the cost may be too low")
        return self._conclude(runs, marks, marks.half)

    def undecided(self, reason: str) -> Score:
        return Score.undecided(self._model, self._method, reason, details=self._details)

    def _unstable(self, reason: str) -> Score:
        return Score.unstable(self._model, self._method, reason, details=self._details)

    def _warn(self, warning: str) -> None:
        self._details.setdefault("warning", f"{warning}; try more jobs")

    def _holding_costs(self) -> Floats:
        return np.array([0 if each.lossy else each.cost for each in self._model.classes])

    def _arrivals(self, totals: Tally) -> Floats:
        """Return each run's jobs from outside. A tally also counts those routed from a class."""
        outside, flows = self._model.mean_arrival_rates, self._flows(totals)
        return totals.arrived @ (outside / np.where(flows > 0, flows, 1))

    def _flows(self, totals: Tally) -> Floats:
        """Return the rate at which jobs join each class, given the losses in these runs."""
        model, served = self._model, totals.served.sum(axis=0)
        if not model.leaving_classes or (topology := model.topology) is None:
            return model.throughputs
        return model.mean_arrival_rates + served @ topology.routing / (totals.time.sum() or 1)

    def _waiting(self, runs: Replications) -> Floats:
        """Return each run's backlog now, with a column for each class that loses no jobs."""
        return self._model.waiting_jobs(runs.observations())[:, self._model.lossless_classes]

    def _observations(self, counts: Floats) -> Floats:
        width = len(self._model.observation_names(self._policy.observe))
        return np.pad(counts, [(0, 0), (0, width - counts.shape[1])])

    def _ask(self, counts: Floats) -> Floats:
        kind, values, action_set = decide(self._model, self._policy, self._observations(counts))
        return action_set.one_hot(values) if kind == "choice" else values

    def _advance(self, runs: Replications, marks: Marks) -> bool:
        for mark in marks:
            if mark not in self._totals:
                arrivals = max(mark, marks.sixth) * self._model.throughputs.sum()
                totals = runs.totals_at(mark, step_budget(runs, arrivals, self._is_proved_stable))
                if totals is None:
                    return False
                self._totals[mark] = totals
        return True

    def _cannot_come_back(self, runs: Replications) -> bool:
        if self._is_proved_stable or not self._is_pure:
            return not self._is_proved_stable
        return keeps_growing(self._model, self._policy, runs.observations())

    def _judge_stall(self, runs: Replications) -> Score:
        if divergence.piles_up(runs.totals(), self._waiting(runs)) and self._cannot_come_back(runs):
            return self._unstable("the policy decides again and again while jobs pile up unserved")
        return self.undecided("the policy takes too many decisions for each job to be simulated")

    def _conclude(self, runs: Replications, marks: Marks, warm_up: float) -> Score:
        backlog = self._waiting(runs).sum(axis=1)
        arrived = self._arrivals(self._totals[marks.end])
        runaways = divergence.count_runaways(self._model, self._totals, marks, backlog, arrived)
        if runaways and not self._is_proved_stable:
            return self.undecided(f"{runaways} of {len(backlog)} replications ran away")
        measured = self._totals[marks.end].minus(self._totals[warm_up])
        if not measured.time.all():
            return self.undecided("one step outlasted a whole replication; try more jobs")
        self._warn_of_rare_classes(measured)
        if not self._is_proved_stable and (reason := self._find_unserved_class(runs, marks.end)):
            return self.undecided(reason)
        self._details["warm_up"], self.window = warm_up, (warm_up, marks.end)
        times = [mark for mark in dict.fromkeys(marks) if mark >= warm_up]
        swing = divergence.shared_swing(self._totals, times, self._holding_costs())
        return self._estimate(measured, swing)

    def _warn_of_rare_classes(self, measured: Tally) -> None:
        seen = (measured.served + measured.lost).sum(axis=0)
        seen[self._flows(measured) == 0] = np.inf
        if seen.min() < FEW_JOBS:
            name = self._model.classes[seen.argmin()].name
            self._warn(
                f"the run hardly saw {name} ({seen.min():.0f} of its jobs), so the cost and that"
                " class's figures may be far off"
            )

    def _find_unserved_class(self, runs: Replications, duration: float) -> str | None:
        """Say which class, if any, the run did not show to be served as fast as it comes."""
        model, served = self._model, runs.totals().served.sum(axis=0)
        for k, waiting in zip(model.lossless_classes, self._waiting(runs).sum(axis=0), strict=True):
            name = model.classes[k].name
            if waiting > served[k]:
                return (
                    f"the run served {served[k]:,.0f} jobs of {name} and left {waiting:,.0f}"
                    " waiting; try more jobs"
                )
            is_unseen = not served[k] and self._flows(runs.totals())[k] > 0
            if is_unseen and not (
                self._is_pure and serves_a_lone_job(model, self._policy, k, duration)
            ):
                return f"no job of {name} was served in the run; try more jobs"
        return None

    def _allow_for_rare_losses(self, pooled: Tally, cost: float, intervals: Metrics) -> None:
        """Widen the intervals by the rule of three: a run may well miss a loss due thrice in it."""
        model, unseen_rate = self._model, _UNSEEN_LOSSES / float(pooled.time[0])
        for k in model.leaving_classes:
            if not (joined := float(pooled.arrived[0, k])) or pooled.lost[0, k] >= FEW_JOBS:
                continue
            unseen_cost = model.classes[k].loss_cost * unseen_rate
            intervals["cost"] += unseen_cost
            intervals["loss_rates"][k] += unseen_rate
            intervals["loss_shares"][k] += _UNSEEN_LOSSES / joined
            if unseen_cost > _NOTABLE_SHARE * cost:
                self._warn(
                    f"the run lost too few jobs of {model.classes[k].name} to tell their cost"
                )

    def _estimate(self, runs: Tally, swing: float) -> Score:
        # Metrics are ratios of totals, so they are pooled, and their spread is the jackknife's.
        pooled, count = runs.pooled(), len(runs.time)
        whole, without_one = map(Meter(self._model).measure, (pooled, pooled.minus(runs)))
        samples = {name: count * whole[name] - (count - 1) * without_one[name] for name in whole}
        metrics = {name: value[0].tolist() for name, value in whole.items()}
        shortfall = possible_shortfall(self._model, self._times, float(pooled.time[0]))
        if math.isinf(shortfall):
            self._details["warning"] = "if very long jobs hold up others, the true cost is infinite"
        elif shortfall > LARGE_SHORTFALL:
            self._warn("the cost depends on long times that are too rare for a run of this length")
        if np.std(samples["cost"], ddof=1) > SHORT_RUN_SPREAD * metrics["cost"]:
            self._warn("the replications differ so much that the cost may be too low")
        self._details["bias_allowance"] = allowance = float(min(shortfall + swing, 1))
        intervals: Metrics = {
            name: np.hypot(half_width(samples[name]), allowance * whole[name][0]).tolist()
            for name in whole
        }
        if self._model.leaving_classes:
            self._allow_for_rare_losses(pooled, metrics["cost"], intervals)
        return Score(
            self._method,
            stable=True,
            cost=metrics.pop("cost"),
            metrics=metrics,
            intervals=intervals,
            details=self._details | {"jobs": round(self._arrivals(pooled)[0])},
            replication_costs=tuple(samples["cost"].tolist()),
        )
