"""Choosing the method that scores a finished `Policy`, and applying it."""

import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qenv.baselines.policies.base import Policy
from qenv.baselines.policies.decisions import sees_only_counts
from qenv.baselines.policies.purity import ImpurePolicyError, Verified, find_impurity
from qenv.baselines.policies.snapshot import Snapshot, borrowed
from qenv.baselines.scoring.result import Method, Score
from qenv.baselines.scoring.waits import WaitQuery
from qenv.errors import InputError, NotApplicableError, TooLargeError, describe_unknown
from qenv.models.base import Metrics, Model
from qenv.numerics import with_numpy_defaults

SAMPLING_METHODS = ("simulation", "rollout")
METHODS = ("theory", "exact", *SAMPLING_METHODS)
MEASURING_METHODS = METHODS[1:]
"""Those whose cost can be set beside the optimum."""
DEFAULT_JOBS = 2_000_000
MIN_JOBS = 1000


def check_method(method: Any, known: Sequence[str] = METHODS) -> str | None:
    """Return the name of a known method, or None for the default."""
    if method is not None and (not isinstance(method, str) or method not in known):
        raise InputError(describe_unknown("method", method, known))
    return method


@with_numpy_defaults
def score_policy(
    model: Model,
    policy: Policy,
    method: str | None = None,
    *,
    seed: int = 0,
    jobs: int = DEFAULT_JOBS,
    trace: Any = None,
    waits: WaitQuery | None = None,
    records: str | os.PathLike[str] | None = None,
    discloses: bool = True,
) -> Score:
    """Do as `evaluate` does, for a loaded model, a `Policy` and checked numbers.

    Without `discloses`, the time is saved that it takes to find a fallback rule's share.
    """
    model = policy.equip(model)
    if policy.actions == "weights" and not model.takes_weights:
        raise InputError(f"{policy.name} gives weights, but {model.title} takes discrete actions")
    if trace is None:
        check_method(method)
    elif method in (None, "trace", *SAMPLING_METHODS):
        from qenv.traces.reading import read_trace

        if (trace := read_trace(trace, model)).repeats:
            raise InputError(f"{trace.source}: repeats for ever, so its replay would not end")
    else:
        raise InputError(f"a trace is replayed, so the method {method!r} cannot score it")
    request = _Request(model, method, seed, jobs, trace, waits, records)
    needs_records_run = records is not None and trace is None
    unused = Snapshot(policy).copy() if needs_records_run and policy.runs_users_code else policy
    with _isolated(policy, seed):
        score = request.add_waits(policy, request.score(policy))
    if needs_records_run:
        with _isolated(unused, seed):
            score = request.add_records(unused, score)
    if not (policy.remarks and discloses):
        return score
    details = {**score.details, **policy.remarks}
    if "fallback" in details and method != "theory":
        from qenv.baselines.scoring.occupancy import fallback_share

        details["fallback_share"] = fallback_share(model, policy, score, trace)
    return replace(score, details=details)


def _fill(name: str, score: Score, run: Score, intervals: Metrics) -> tuple[Score, list[float]]:
    """Take from a run the means that a chain leaves open. The rest have no half-width."""
    is_open = np.isnan(own := np.array(score.metrics.get(name, np.nan), float))
    means = np.where(is_open, run.metrics[name], own).tolist()
    half_widths = np.where(is_open, np.array(intervals[name]), 0).tolist()
    return replace(score, metrics=score.metrics | {name: means}), half_widths


def _isolated(policy: Policy, seed: int) -> AbstractContextManager[Any]:
    return borrowed(policy, seed) if policy.runs_users_code else nullcontext()


@dataclass(frozen=True)
class _Request:
    """What was asked for, and the way from each method to the next where it does not apply."""

    model: Model
    method: str | None
    seed: int
    jobs: int
    trace: Any
    waits: WaitQuery | None
    records: Any

    def score(self, policy: Policy) -> Score:
        if self.method == "theory":
            try:
                return policy.theory(self.model)
            except (NotApplicableError, TooLargeError) as error:
                raise self._refusal(error, policy.needs_rollout) from None
        if self.trace is None and (score := self._known_instability(policy)):
            return score
        if self.method == "rollout":
            return self._run(policy, "rollout", is_pure=not policy.runs_users_code)
        if not policy.runs_users_code:
            return self._score_pure(policy, policy)
        if not (impurity := find_impurity(self.model, policy)):
            unused = Snapshot(policy)
            try:
                score = self._score_pure(policy, verified := Verified(self.model, policy))
                verified.verify()
                return score
            except ImpurePolicyError as error:
                impurity, policy = str(error), unused.copy()
        if self.trace is None and self.method != "simulation":
            with suppress(NotApplicableError, TooLargeError):
                if own := policy.closed_form(self.model):  # It needs no answer of the policy.
                    return own
        if self.method == "exact":
            raise self._refusal(NotApplicableError(impurity), impurity)
        score = self._run(policy, "rollout", is_pure=False)
        return replace(score, details=score.details | {"rollout_reason": impurity})

    def add_waits(self, policy: Policy, score: Score) -> Score:
        """Add what was asked about waits to a score, whose cost stays as it is."""
        if (waits := self.waits) is None:
            return score
        model, intervals = self.model, score.intervals
        found: dict[str, Any] = dict.fromkeys(waits.metrics(*waits.blank_figures(model)))
        details: dict[str, Any] = {} if waits.within is None else {"within": waits.within}
        if score.stable and score.method not in ("theory", "exact"):
            details["waits_method"] = score.method
        elif score.stable and (distributions := policy.wait_distributions(model)):
            found = waits.from_distributions(model, distributions)
            details["waits_method"] = "closed form"
        elif score.stable:
            run = replace(self, method="simulation").score(policy)
            details["waits_method"] = run.method
            details |= {name: run.details[name] for name in ("seed", "jobs") if name in run.details}
            if run.intervals:
                found = {name: run.metrics[name] for name in found}
                intervals = {name: run.intervals[name] for name in found}
                for name in ("mean_waits", *["mean_sojourns"] * bool(model.leaving_classes)):
                    score, intervals[name] = _fill(name, score, run, run.intervals)
            if caveat := run.reason or run.details.get("warning"):
                details["waits_warning" if run.stable else "waits_reason"] = caveat
        metrics = score.metrics | {name: score.metrics.get(name, found[name]) for name in found}
        return replace(score, metrics=metrics, intervals=intervals, details=score.details | details)

    def add_records(self, policy: Policy, score: Score) -> Score:
        """Write the records of one run of `jobs` jobs, so that the file has a single clock."""
        from qenv.baselines.simulation.records_file import run_for_records, write_records

        is_rollout = score.method == "rollout" or bool(find_impurity(self.model, policy))
        start = self._starter(policy, is_rollout)
        parts = run_for_records(self.model, start, self.jobs, score.stable is True)
        written = write_records(self.records, self.model, parts)
        return replace(score, details=score.details | {"recorded_visits": written})

    def _known_instability(self, policy: Policy) -> Score | None:
        if self.model.is_overloaded:
            reason = self.model.describe_overload()
        elif policy.is_stable(self.model) is False:
            reason = f"{policy!r} fails its stability test"
        else:
            return None
        return Score.unstable(self.model, self.method or "exact", reason)  # type: ignore[arg-type]

    def _score_pure(self, policy: Policy, verified: Policy) -> Score:
        """Score a policy that seems pure. Answers that are reused come through `verified`."""
        exact = None
        if self.trace is None and self.method != "simulation":
            try:
                exact = self._solve(policy, verified)
            except (NotApplicableError, TooLargeError) as error:
                if self.method == "exact":
                    raise self._refusal(error, None) from None
        if exact and (exact.stable is not None or self.method == "exact"):
            return exact
        # Answers that are not cached need no checks, if they are asked for in the real order.
        is_cached = sees_only_counts(self.model, policy) or not policy.runs_users_code
        simulated = self._run(verified if is_cached else policy, "simulation", is_pure=True)
        # A run that never got to where the chain found a runaway cannot speak for it.
        if exact and simulated.stable and simulated.cost < exact.details.get("runaway_cost", 0):
            return exact
        return simulated

    def _solve(self, policy: Policy, verified: Policy) -> Score:
        from qenv.baselines.exact.policy_evaluation import score_on_chain

        try:
            score = policy.closed_form(self.model)
            return score or score_on_chain(self.model, verified)
        except MemoryError:
            pass  # Leaving the handler first frees the arrays that its traceback holds.
        raise TooLargeError("the chain does not fit in memory")

    def _run(self, policy: Policy, method: Method, is_pure: bool) -> Score:
        from qenv.baselines.simulation.estimation import score_by_replications
        from qenv.baselines.simulation.replay import score_on_trace

        model, seed, waits = self.model, self.seed, self.waits
        is_unverified = policy.runs_users_code and not isinstance(policy, Verified)
        start = self._starter(policy, method == "rollout" or is_unverified)
        if self.trace is not None:
            return score_on_trace(model, start(1, []), self.trace, seed, waits, self.records)
        return score_by_replications(
            model, policy, method, start, seed=seed, jobs=self.jobs, is_pure=is_pure, waits=waits
        )

    def _starter(self, policy: Policy, is_rollout: bool) -> Callable[[int, list[float]], Any]:
        """Return what makes so many replications, whose totals are read at such times."""
        from qenv.baselines.rollout.runner import Rollout
        from qenv.baselines.simulation.simulator import Simulator

        def start(replications: int, times: list[float]) -> Rollout | Simulator:
            if is_rollout:
                return Rollout(self.model, policy, replications, self.seed, self.trace, times)
            return Simulator(self.model, policy, replications, self.seed, self.trace)

        return start

    def _refusal(self, error: Exception, impurity: str | None) -> Exception:
        other = "rollout" if impurity else "simulation"
        return type(error)(
            f'the method "{self.method}" does not apply: {error}; the method "{other}" does'
        )
