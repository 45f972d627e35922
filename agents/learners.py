"""Running a user's learner: the environments that it makes, its budget, and its policies."""

import inspect
import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from qenv.baselines.scoring.online import OnlinePath, PathEnded
from qenv.envs.making import make_env
from qenv.envs.step_counting import OverBudget, SharedCounter, StepCounter
from qenv.errors import InputError, check_keywords
from qenv.models.base import Model

Learner = Callable[..., Any]
"""`train(make_env, steps, seed)`, which returns a policy or yields several."""

DEFAULT_STEPS = 1_000_000
"""What a learner is asked to take when neither steps nor a budget is given."""


class EnvMaker:
    """A learner's `make_env`. It may be sent to other processes, whose steps count too."""

    def __init__(
        self,
        model: Model,
        seed: int,
        budget: int | None,
        counter: SharedCounter,
        path: OnlinePath | None,
        **options: Any,
    ) -> None:
        self.budget, self.online, self._path = budget, path is not None, path
        self._model, self._counter, self._options = model, counter, options
        self._seeds, self._pid = np.random.SeedSequence(seed), os.getpid()
        self._by_level: dict[str, StepCounter] = {}

    @property
    def total_steps(self) -> int:
        """The steps that the learner has taken so far, over all its environments."""
        return self._counter.total

    def __call__(self, num_envs: int | None = None, **options: Any) -> Any:
        """Return an environment of the scenario, or with `num_envs` a native vector one."""
        from qenv.envs.config import OPTIONS  # It loads numba, which exact scores do without.

        known = {*OPTIONS, "max_episode_steps", "autoreset_mode"} - {"scenario", "trace"}
        check_keywords("make_env", "option", options, sorted(known))
        options = self._options | options
        with self._counter.counting():
            level = str(options.get("observe", "counts"))
            with self._by_level.setdefault(level, StepCounter()).counting():
                if self._path and num_envs is not None:
                    raise InputError("online, there is one single environment: drop num_envs")
                make = self._path.open if self._path else partial(make_env, self._model, num_envs)
                env = make(**options)
        # Copies in other processes would all hand out the same seeds, so those are left unseeded.
        if os.getpid() == self._pid:
            for_jobs, for_actions = self._seeds.spawn(2)
            env.unwrapped.np_random = np.random.default_rng(for_jobs)
            env.action_space.seed(int(for_actions.generate_state(1)[0]))
        return env

    def observed_level(self) -> str | None:
        """Return the `observe` of the environments that were stepped, or else of those made."""
        levels = [level for level, counter in self._by_level.items() if counter.steps]
        if len(levels := levels or list(self._by_level)) > 1:
            raise InputError(
                f"the learner trained on observe={' and '.join(map(repr, levels))}, so say which"
                " its policy takes: give the policy an attribute `observe`"
            )
        return levels[0] if levels else None

    def checkpoints(self, learner: Learner, *arguments: Any, **options: Any) -> Iterator[Any]:
        """Yield each policy of a learner, which waits meanwhile. Raises `OverBudget` if it is."""
        has_yielded = False
        try:
            for policy in self._policies(learner, *arguments, **options):
                has_yielded = True
                yield policy
        except PathEnded:
            if not has_yielded:
                raise InputError(
                    "online, the path cannot be restarted: hand back a policy once it is truncated"
                ) from None

    def _policies(self, learner: Learner, *arguments: Any, **options: Any) -> Iterator[Any]:
        with self._learning():
            policy = learner(self, *arguments, **options)
        if not inspect.isgenerator(policy):
            yield _require_policy(policy, "returned")
            return
        generator, has_yielded = policy, False
        while True:
            try:
                with self._learning():
                    policy = next(generator)
            except StopIteration as end:
                if end.value is not None or not has_yielded:
                    yield _require_policy(end.value, "yielded nothing and returned")
                return
            has_yielded = True
            yield _require_policy(policy, "yielded")

    @contextmanager
    def _learning(self) -> Iterator[None]:
        """Count even the environments that the learner makes for itself."""
        try:
            with self._counter.counting():
                yield
        except Exception:  # In a child process, `OverBudget` shows here as a broken pipe.
            if not self._counter.is_over:
                raise
        finally:
            if self._path and self.total_steps > self._path.attempts and not self._counter.is_over:
                raise InputError(
                    "online, there is one environment, but the learner stepped another"
                )
        if self._counter.is_over:
            raise OverBudget


@contextmanager
def open_envs(
    model: Model, seed: int, budget: int | None, path: OnlinePath | None = None, **options: Any
) -> Iterator[EnvMaker]:
    """Yield the `make_env` of one run. A tenth more than the budget is let pass, for a batch."""
    limit = math.inf if budget is None else budget + budget // 10
    with TemporaryDirectory(prefix="qenv-steps-", ignore_cleanup_errors=True) as folder:
        given = {name: value for name, value in options.items() if value is not None}
        yield EnvMaker(model, seed, budget, SharedCounter(Path(folder), limit), path, **given)


def check_learner(label: str, learner: Any, options: dict[str, Any]) -> None:
    """Refuse what cannot be called as a learner, such as a policy."""
    try:
        signature = inspect.signature(learner)
    except ValueError:  # A compiled function may have no signature.
        return
    except TypeError:
        raise InputError(f"agent {label}: is not a function; a policy goes in --policy") from None
    try:
        signature.bind("make_env", "steps", "seed", **options)
    except TypeError as error:
        raise InputError(
            f"agent {label}: a learner is called as train(make_env, steps, seed), but this takes"
            f" {signature} ({error}); a finished policy goes in --policy"
        ) from None


def _require_policy(policy: Any, verb: str) -> Any:
    if policy is None:
        raise InputError(f"the learner {verb} None, where a policy is needed")
    return policy
