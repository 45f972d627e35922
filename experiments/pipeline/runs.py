"""The tasks of every command: solve a model, or run one entry on it and score the policy."""

import pickle
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from qenv.agents.training import Progress
from qenv.baselines.exact.optimum import Solution, chains_to_optimise, solve
from qenv.baselines.policies.global_state import seeded_globals
from qenv.baselines.policies.user_modules import fresh_imports
from qenv.baselines.scoring.methods import SAMPLING_METHODS
from qenv.errors import NotApplicableError, TooLargeError
from qenv.experiments.parallel.runner import Runner
from qenv.experiments.parallel.store import checksum
from qenv.experiments.parallel.tasks import LIVE, Fingerprinted, Outcome, Result, Task, is_plain
from qenv.experiments.parallel.warm_up import compile_environment, compile_simulator
from qenv.experiments.pipeline.entries import Entry
from qenv.experiments.pipeline.rows import MISFIT, unscored_row
from qenv.experiments.pipeline.scoring import Scoring
from qenv.experiments.pipeline.training import train_agent, train_learner
from qenv.experiments.results.published import lower_bound
from qenv.models.base import Model


@dataclass(frozen=True, eq=False)
class Case(Fingerprinted):
    """A model, as tasks need it. All runs on the model share one."""

    model: Model
    label: str

    @cached_property
    def fingerprint(self) -> Any:
        return {key: value for key, value in self.model.to_dict().items() if key != "description"}

    @cached_property
    def is_solvable(self) -> bool:
        """Whether the exact solver takes the model. It may still find it too large."""
        try:
            chains_to_optimise(self.model)
        except (NotApplicableError, TooLargeError):
            return False
        return True

    @cached_property
    def optimum_task(self) -> Task:
        return Task(find_optimum, {"case": self}, f"{self.label}: the optimum")

    def run_task(
        self, entry: Entry, seed: int, scoring: Scoring, timeout: float | None = None, **more: Any
    ) -> Task:
        """Return the task that scores a policy, or trains a learner on `seed` and scores that."""
        label, method = f"{self.label}: {entry.label}, seed {seed}", scoring.method
        warm_ups: tuple[tuple[Any, ...], ...] = ()
        if (
            method in SAMPLING_METHODS
            or entry.label.startswith(("tuned-threshold", "best-rule"))
            or (method is None and (entry.observe in ("ages", "full") or not self.is_solvable))
        ):
            warm_ups += ((compile_simulator, self.model.system),)
        if entry.training or scoring.online:
            warm_ups += ((compile_environment, self.model.system),)
        elif method in ("exact", "theory"):  # No randomness, so one task serves every seed.
            seed, scoring = 0, replace(scoring, seed=0)
        arguments = {"case": self, "entry": entry, "seed": seed, "scoring": scoring, **more}
        return Task(run_entry, arguments, label, warm_ups, timeout)


def train_entries(
    runs: Sequence[tuple[Case, Entry, int, Scoring]], runner: Runner
) -> list[Outcome]:
    """Train for a command that draws what was learned, which each outcome has as `live`.

    Several runs go to workers. One stays here, as do Python objects, unless workers are asked for.
    """
    entries = [entry for _, entry, _, _ in runs]
    is_here = not runner.needs_workers and (len(runs) == 1 or not is_plain(entries))
    sent = entries if is_here else [entry.portable() for entry in entries]
    tasks = [
        case.run_task(entry, seed, scoring, runner.timeout, hands_back=True)
        for (case, _, seed, scoring), entry in zip(runs, sent, strict=True)
    ]
    arrivals = runner.run_here(tasks) if is_here else map(runner.run(tasks).__getitem__, tasks)
    is_lone_agent = all(each.is_built_in and each.label == entries[0].label for each in entries)
    outcomes = []
    for entry, outcome in zip(entries, arrivals, strict=True):
        if is_lone_agent:
            # With a lone built-in agent there is nothing else to go on with.
            if outcome.exception:
                raise outcome.exception
            if outcome.result and outcome.result["row"]["status"] == MISFIT:
                raise NotApplicableError(outcome.result["row"]["reason"])
        if not is_here and (pickled := outcome.live):
            outcome = replace(outcome, live=None)
            with suppress(*[] if entry.is_built_in else [Exception]):  # Only pictures need it.
                outcome = replace(outcome, live=pickle.loads(pickled))
        outcomes.append(outcome)
    return outcomes


def find_optimum(case: Case) -> Result:
    """Task: what no policy can beat on a model."""
    try:
        return describe_optimum(case.model, solve(case.model))
    except (NotApplicableError, TooLargeError):
        return describe_optimum(case.model, None)


def describe_optimum(model: Model, solution: Solution | None) -> Result:
    """Return the least cost or objective with its error, and a lower bound; None where unknown."""
    bound = None if solution and solution.limit else lower_bound(model)
    if solution is None or not solution.feasible:
        return {"optimum": None, "lower_bound": bound}
    return {"optimum": solution.objective, "error": solution.error_bound, "lower_bound": bound}


def run_entry(
    case: Case,
    entry: Entry,
    seed: int,
    scoring: Scoring,
    hands_back: bool = False,
    progress: Progress | None = None,
) -> Result:
    """Task: an entry's row without its gap. With `hands_back`, the trained policy comes too."""
    with fresh_imports(entry.files) as imported, seeded_globals(seed):
        try:
            if entry.is_built_in and not scoring.online:
                result = train_agent(case.model, entry, seed, scoring, progress)
            elif entry.training:
                result = train_learner(case.model, entry, seed, scoring)
            else:
                result = scoring.result(case.model, entry.load(case.model))
        except NotApplicableError as error:
            result = {"row": unscored_row(MISFIT, str(error))}
    result["imported"] = {str(file): checksum(file) for file in imported}
    return result if hands_back else result | {LIVE: None}
