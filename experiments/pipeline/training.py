"""Training one entry on one model: its policy's score, those of its checkpoints, and its files."""

import time
from base64 import b64encode
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from qenv.agents.agent import Agent
from qenv.agents.learners import DEFAULT_STEPS, EnvMaker, open_envs
from qenv.agents.training import Progress, online_learner, train
from qenv.baselines.policies.adapters import as_policy
from qenv.baselines.policies.global_state import seeded_globals
from qenv.baselines.policies.snapshot import borrowed, trained_model_in
from qenv.baselines.scoring.occupancy import has_small_chain
from qenv.envs.step_counting import OverBudget
from qenv.errors import NotApplicableError, TooLargeError
from qenv.experiments.parallel.tasks import LIVE, Result
from qenv.experiments.pipeline.entries import Entry
from qenv.experiments.pipeline.resolving import takes_inputs
from qenv.experiments.pipeline.rows import OVER_BUDGET, Row, unscored_row
from qenv.experiments.pipeline.scoring import Scoring
from qenv.models.base import Model

CHECKPOINT_JOBS = 200_000
_MEASURES = ("cost", "objective", "limited_value")


def train_agent(
    model: Model, entry: Entry, seed: int, scoring: Scoring, progress: Progress | None
) -> Result:
    """Train a built-in agent, and score it and its checkpoints afterwards."""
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


def train_learner(model: Model, entry: Entry, seed: int, scoring: Scoring) -> Result:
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
