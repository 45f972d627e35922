"""The tasks of every command: solve a model, or run one entry on it and score the policy."""

import pickle
import time
from base64 import b64encode
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self

from qenv.agents.agent import Agent
from qenv.agents.learners import DEFAULT_STEPS, EnvMaker, open_envs
from qenv.agents.training import Progress, online_learner, train
from qenv.baselines.exact.optimum import Solution, chains_to_optimise, solve
from qenv.baselines.policies.adapters import as_policy
from qenv.baselines.policies.base import Policy
from qenv.baselines.policies.global_state import seeded_globals
from qenv.baselines.policies.snapshot import borrowed, trained_model_in
from qenv.baselines.policies.user_modules import fresh_imports
from qenv.baselines.scoring.constraints import Limit
from qenv.baselines.scoring.methods import DEFAULT_JOBS, MIN_JOBS, SAMPLING_METHODS, score_policy
from qenv.baselines.scoring.occupancy import has_small_chain
from qenv.baselines.scoring.online import DEFAULT_JOBS as ONLINE_JOBS
from qenv.baselines.scoring.online import OnlinePath
from qenv.baselines.scoring.result import finite_or_none
from qenv.baselines.scoring.waits import WaitQuery
from qenv.envs.step_counting import OverBudget
from qenv.errors import NotApplicableError, TooLargeError
from qenv.experiments.parallel.runner import Runner
from qenv.experiments.parallel.store import checksum
from qenv.experiments.parallel.tasks import LIVE, Fingerprinted, Outcome, Result, Task, is_plain
from qenv.experiments.parallel.warm_up import compile_environment, compile_simulator
from qenv.experiments.pipeline.entries import Entry, takes_inputs
from qenv.experiments.pipeline.rows import MISFIT, OVER_BUDGET, Row, make_row, unscored_row
from qenv.experiments.results.published import lower_bound
from qenv.models.base import Model
from qenv.models.validation import check_whole
from qenv.traces.trace import Trace

UNSAID_JOBS: int = type("Unsaid", (int,), {})(DEFAULT_JOBS)
"""The default of `jobs`, told apart from the same number when given, since online has another."""
CHECKPOINT_JOBS = 200_000
_MEASURES = ("cost", "objective", "limited_value")


@dataclass(frozen=True)
class Scoring(Fingerprinted):
    """How a policy is scored, and what a learner must know of that."""

    method: str | None = None
    seed: int = 0
    jobs: int = DEFAULT_JOBS
    limit: Limit | None = None
    trace: Trace | None = None
    training_trace: Trace | None = None
    waits: WaitQuery | None = None
    online: int | None = None
    """The jobs of the online track's path, if that is taken."""

    @classmethod
    def of(cls, method: str | None, seed: int, jobs: int, online: bool = False) -> Self:
        """Check a command's `jobs`. Online they are the path's, and scores have their default."""
        checked = check_whole("jobs", jobs, MIN_JOBS)
        if not online:
            return cls(method, seed, checked)
        return cls(method, seed, online=ONLINE_JOBS if jobs is UNSAID_JOBS else checked)

    def path(self, model: Model, seed: int) -> OnlinePath | None:
        return OnlinePath(model, seed, self.online) if self.online else None

    def result(self, model: Model, policy: Policy, discloses: bool = True) -> Result:
        """Score a policy in this process, and return its row without its gap."""
        start, names = time.process_time(), ("method", "seed", "jobs", "trace", "waits")
        if path := self.path(model, self.seed):
            path.finish(policy)
        keywords = {name: getattr(self, name) for name in names}
        score = score_policy(model, policy, **keywords, discloses=discloses)
        return {
            "row": make_row(model, policy, score, self.limit) | (path.regret() if path else {}),
            "replication_costs": finite_or_none(score.replication_costs),
            "adds_actions": policy.equip(model) != model,
            "scoring_cpu_seconds": time.process_time() - start,
        }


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
    outcomes = []
    for entry, outcome in zip(entries, arrivals, strict=True):
        if all(each.is_built_in and each.label == entry.label for each in entries):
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
                result = _train_agent(case.model, entry, seed, scoring, progress)
            elif entry.training:
                result = _train_learner(case.model, entry, seed, scoring)
            else:
                result = scoring.result(case.model, entry.load(case.model))
        except NotApplicableError as error:
            result = {"row": unscored_row(MISFIT, str(error))}
    result["imported"] = {str(file): checksum(file) for file in imported}
    return result if hands_back else result | {LIVE: None}


def _train_agent(
    model: Model, entry: Entry, seed: int, scoring: Scoring, progress: Progress | None
) -> Result:
    assert entry.training is not None
    name, steps, budget, options = dict(entry.training).values()
    options = {"limit": scoring.limit, "trace": scoring.training_trace} | options
    start = time.process_time()
    agent = train(model, name, seed=seed, steps=steps, budget=budget, progress=progress, **options)
    seconds = time.process_time() - start
    result = scoring.result(model, agent)
    points = [*_score_checkpoints(model, agent, scoring, result["row"])]
    result["row"]["checkpoints"] = [*points, _point(agent.total_steps, result["row"])]
    return _with_files(result, agent) | {"training_cpu_seconds": seconds, LIVE: agent}


def _score_checkpoints(model: Model, agent: Agent, scoring: Scoring, final: Row) -> Iterator[Row]:
    """Score a built-in agent's earlier checkpoints, where that is slow by a short simulation.

    The final agent meets the same jobs, and its known score takes the shared luck out of theirs.
    """
    is_quick = scoring.trace or (final["method"] == "exact" and has_small_chain(model))
    scales, scoring = dict.fromkeys(_MEASURES, 1.0), replace(scoring, waits=None)
    if not is_quick:
        # Under a cycle the simulator cannot reuse an agent's answers, which makes it far slower.
        jobs = min(scoring.jobs, CHECKPOINT_JOBS // (10 if model.cycle else 1))
        scoring = replace(scoring, method="simulation", jobs=jobs)
        rough = scoring.result(model, agent, discloses=False)["row"]
        scales |= {k: final[k] / rough[k] for k in scales if final.get(k) and rough.get(k)}
    for _, checkpoint in agent.checkpoints[:-1]:
        assert isinstance(checkpoint, Agent)
        try:
            row = scoring.result(model, checkpoint, discloses=False)["row"]
        except (NotApplicableError, TooLargeError) as error:
            row = unscored_row("undecided", str(error))
        scaled = {name: row[name] * scale for name, scale in scales.items() if row.get(name)}
        yield _point(checkpoint.total_steps, row | scaled)


def _train_learner(model: Model, entry: Entry, seed: int, scoring: Scoring) -> Result:
    """Score each policy while the learner waits, since it may go on to change that policy."""
    training = entry.training
    assert training is not None
    learner, inputs = entry.parts()
    learner = online_learner(learner) if entry.is_built_in else learner
    steps = training.budget or training.steps or max(DEFAULT_STEPS, 100 * (scoring.online or 0))
    path, scoring = scoring.path(model, seed), replace(scoring, online=None)
    log = scoring.training_trace and scoring.training_trace.repeated()
    points: list[Row] = []
    with (
        seeded_globals(seed),  # Again, since the learner's file may have loaded torch.
        open_envs(model, seed, training.budget, path, observe=entry.observe, trace=log) as envs,
    ):
        start = time.process_time()
        try:
            for given in envs.checkpoints(learner, steps, seed, **training.options):
                paused, taken = time.process_time(), envs.total_steps
                with borrowed(given) as snapshot:
                    keywords = inputs | _observing(given, inputs, envs)
                    policy = as_policy(model, snapshot.copy(), **keywords)
                    result = _with_files(scoring.result(model, policy), given)
                points.append(_point(taken, result["row"]))
                start += time.process_time() - paused
            result[LIVE] = policy if taken == envs.total_steps else None
        except OverBudget:
            reason = f"it asked for over a tenth more than its budget of {steps:,} steps"
            result = {"row": unscored_row(OVER_BUDGET, reason)}
        result["row"] |= {"seed": seed, "steps": steps, "total_steps": envs.total_steps}
    result["row"]["checkpoints"], seconds = points, time.process_time() - start
    if path and result["row"]["status"] != OVER_BUDGET:
        path.finish(policy)  # To stop early saves no regret.
        result["row"] |= path.regret()
    return result | {"training_cpu_seconds": seconds}


def _observing(policy: Any, inputs: Mapping[str, Any], envs: EnvMaker) -> dict[str, Any]:
    """Show a plain function what the learner's environments showed, unless it is said."""
    if not takes_inputs(policy):
        return {"observe": None}
    is_said = inputs["observe"] or getattr(policy, "observe", None) or trained_model_in(policy)
    return {} if is_said else {"observe": envs.observed_level()}


def _point(steps: int | None, row: Row) -> Row:
    return {"steps": steps, "status": row["status"], **{k: row[k] for k in _MEASURES if k in row}}


def _with_files(result: Result, policy: Any) -> Result:
    """Add the files that a policy's `save(path)` writes, in base 64 by their suffixes."""
    policy = trained_model_in(policy) or policy
    if not callable(getattr(policy, "save", None)):
        return result
    with TemporaryDirectory(prefix="qenv-") as folder:
        try:
            policy.save(str(Path(folder, "policy.npz" if isinstance(policy, Agent) else "policy")))
            if statistics := getattr(policy, "get_vec_normalize_env", lambda: None)():
                statistics.save(str(Path(folder, "policy-normalize.pkl")))
        except Exception as error:  # The score is worth more than the file.
            result["row"]["training_warning"] = f"its policy could not be saved ({error!r})"
            return result
        files = sorted(filter(Path.is_file, Path(folder).iterdir()), key=lambda f: len(f.name))
        saved = {f.name.removeprefix("policy"): b64encode(f.read_bytes()).decode() for f in files}
    return result | {"files": saved}
