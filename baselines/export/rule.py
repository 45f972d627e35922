"""`export_rule`: a policy as a small decision tree, with the scores of both."""

import math
import os
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from qenv.arrays import Observe
from qenv.baselines.exact.optimum import Solution, solve
from qenv.baselines.export.features import measure_features
from qenv.baselines.export.imitation import Imitation, TreePolicy
from qenv.baselines.export.writing import as_text, describe_case, write_source
from qenv.baselines.policies.adapters import Features, PolicyLike, as_policy
from qenv.baselines.policies.base import Policy
from qenv.baselines.policies.snapshot import borrowed
from qenv.baselines.scoring.methods import DEFAULT_JOBS, MIN_JOBS, score_policy
from qenv.baselines.scoring.occupancy import find_occupancy
from qenv.baselines.scoring.result import Score, finite_or_none
from qenv.errors import InputError, NotApplicableError, TooLargeError
from qenv.io.atomic import write_atomically
from qenv.models.base import Model
from qenv.models.validation import check_whole
from qenv.numerics import with_numpy_defaults
from qenv.scenarios import Scenario, load_scenario

DEFAULT_LEAVES, MAX_LEAVES = 16, 256
_CLOSE_ENOUGH = 5e-4
"""No further rule is fitted once one costs within this share of the policy."""
_MOST_ENLARGED = 30_000
_CONVENTION = "A server that is sent to a class with no job takes its first class that has one."


@dataclass(frozen=True, eq=False, repr=False)
class ExportedRule:
    """A rule that imitates a policy. It prints in words, with its score beside the policy's."""

    model: Model
    """The scenario."""
    original: str
    """The name of the policy that it imitates."""
    cases: list[dict[str, Any]]
    """Each leaf: `when` and `do` in words, its `action`, and its `share` of the decisions."""
    score: Score
    """The score of the code in `source`."""
    original_score: Score
    """The policy's own. If both are simulated, it is on the same jobs."""
    optimum: float | None
    """The least cost of the scenario, if that is known."""
    _tree: TreePolicy

    @property
    def policy(self) -> Policy:
        """The rule, for `evaluate` or to call with observations."""
        return self._tree

    @property
    def fallback(self) -> str | None:
        """A sentence about the rule that takes over from the tree at long queues, if any does."""
        return self._tree.remarks.get("fallback")

    @property
    def source(self) -> str:
        """The text of a Python module with a function `act`."""
        tree = self._tree
        return write_source(self.model, tree.leaves, tree.labels, tree.guard, self._summary())

    def gap(self, score: Score | None = None) -> float | None:
        """Return the rule's cost, or that of `score`, over the optimum, minus one."""
        score = score or self.score
        return score.cost / self.optimum - 1 if self.optimum and score.stable else None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `source` at exactly `path`."""
        write_atomically(path, self.source)

    def to_dict(self) -> dict[str, Any]:
        """Return what `qenv export --json` prints, but for the file and the versions."""
        scores = {"rule": self.score, "original": self.original_score}
        return {
            "scenario": self.model.to_dict(),
            "policy": self.original,
            "optimum": self.optimum,
            "leaves": len(self.cases),
            "cases": finite_or_none(self.cases),
            "fallback": self.fallback,
            **{name: score.to_dict() | {"gap": self.gap(score)} for name, score in scores.items()},
        }

    def __repr__(self) -> str:
        title, *scores = self._summary()
        lines = [f"{title} Each has its share of the decisions.", ""]
        lines += [f"{_percent(c['share']):>7}  {c['when']}: {c['do']}" for c in self.cases]
        if self.fallback:
            share = self.score.details.get("fallback_share")
            how_often = "" if share is None else f" That is {_percent(share)} of the time."
            lines += ["", f"{self.fallback}{how_often}"]
        return "\n".join(map(as_text, [*lines, "", *scores]))

    def _summary(self) -> list[str]:
        cases = f"{len(self.cases)} case{'s' * (len(self.cases) > 1)}"
        return [
            f"{self.model.title}: {self.original} as a rule of {cases}.",
            *[_CONVENTION] * (self.model.structure is not None),
            f"The rule {self._describe(self.score)}.",
            f"The original {self._describe(self.original_score)}.",
        ]

    def _describe(self, score: Score) -> str:
        if not score.stable:
            verdict = "is UNSTABLE" if score.stable is False else "may be unstable"
            return f"{verdict}: {score.reason}"
        width, gap = (score.intervals or {}).get("cost"), self.gap(score)
        text = f"costs {score.cost:.5g}" + (f" +- {width:.2g}" if width else "")
        text += f" per unit time ({score.method})"
        if gap is not None:
            text += f", a gap of {round(gap, 4) + 0:.2%} to the optimum"
        return text + (f"; warning: {warning}" if (warning := score.details.get("warning")) else "")


@with_numpy_defaults
def export_rule(
    scenario: Scenario,
    policy: PolicyLike = "optimal",
    *,
    leaves: int = DEFAULT_LEAVES,
    seed: int = 0,
    jobs: int = DEFAULT_JOBS,
    features: Features | str | None = None,
    observe: Observe | None = None,
    wrappers: Any = None,
) -> ExportedRule:
    """Fit a small decision tree on the job counts to a policy, and score both.

    Args:
        scenario: A built-in name, a file, a mapping or a model.
        policy: Whatever `evaluate` takes.
        leaves: The most cases that the rule may have, up to 256.
        seed: Fixes the simulated jobs, where there is no exact score.
        jobs: How many jobs to simulate for such a score.
        features: As for `evaluate`.
        observe: As for `evaluate`. The rule itself reads only the counts.
        wrappers: As for `evaluate`.

    Examples:
        >>> [case["do"] for case in export_rule("multiclass-two").cases]
        ['serve class 0', 'serve class 1']
    """
    model, leaves = load_scenario(scenario), check_whole("leaves", leaves, 1)
    if leaves > MAX_LEAVES:
        raise InputError(f"leaves: should be at most {MAX_LEAVES}, got {leaves}")
    seed, jobs = check_whole("seed", seed, 0), check_whole("jobs", jobs, MIN_JOBS)
    policy = as_policy(model, policy, features=features, observe=observe, wrappers=wrappers)
    if policy.equip(model).action_set != model.action_set:
        raise NotApplicableError(
            f"{policy!r} takes actions that the scenario does not offer; add them to the scenario"
        )
    original = score_policy(model, policy, seed=seed, jobs=jobs)
    if original.stable is False:
        raise NotApplicableError(
            f"{policy!r} is unstable, so it is not exported: {original.reason}"
        )
    best = _optimum(model)
    values = best.value_function.within(_MOST_ENLARGED) if best else None

    def choose(rules: Iterable[TreePolicy]) -> list[tuple[Score, TreePolicy]]:
        """Score rules until one will do, on other jobs than those of the score that is shown."""
        scored = []
        for rule in rules:
            scored.append((score := score_policy(model, rule, seed=seed + 1, jobs=jobs), rule))
            margin = _CLOSE_ENOUGH * original.cost + (score.intervals or {}).get("cost", 0)
            if score.stable and score.cost <= original.cost + margin:
                break
        return scored

    with borrowed(policy, seed + 1) if policy.runs_users_code else nullcontext():
        imitation = Imitation(model, policy, values, seed + 1)
        tried = choose(imitation.rules(leaves))
    if not any(score.stable for score, _ in tried):
        tried += choose(imitation.with_fallbacks(tried[0][1]))
    score, rule = min(tried, key=lambda each: each[0].cost if each[0].stable else math.inf)
    if score.method != "exact":
        score = score_policy(model, rule, seed=seed, jobs=jobs)
    cases = _list_cases(model, rule, seed)
    optimum = best.cost if best else None
    return ExportedRule(model, repr(policy), cases, score, original, optimum, rule)


def _percent(share: float) -> str:
    return "<0.1%" if 0 < share < 5e-4 else f"{share:.1%}"


def _optimum(model: Model) -> Solution | None:
    try:
        solution = solve(model)
        if solution.policy is None:
            return None
        solution.values(np.zeros(len(model.count_names)))  # They may be too dear as well.
    except (NotApplicableError, TooLargeError):
        return None
    return solution


def _list_cases(model: Model, rule: TreePolicy, seed: int) -> list[dict[str, Any]]:
    occupancy = find_occupancy(model, rule, seed)
    shares, features = occupancy.decision_shares, measure_features(model, occupancy.counts)
    if rule.guard is not None:
        shares = shares * ~rule.guard.applies(model, occupancy.counts)
    return [
        {
            "when": describe_case(model, leaf),
            "do": model.action_set.describe(rule.labels[leaf.label]),
            "action": rule.labels[leaf.label].tolist(),
            "share": float(shares[leaf.holds(features)].sum()),
        }
        for leaf in rule.leaves
    ]
