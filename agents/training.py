"""`train`: one way to call every agent."""

from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

from qenv.agents.agent import Agent
from qenv.baselines.scoring.constraints import LimitLike, parse_limit
from qenv.errors import InputError, NotApplicableError, TooLargeError, describe_unknown
from qenv.models.base import Model
from qenv.models.validation import check_whole
from qenv.numerics import with_numpy_defaults
from qenv.scenarios import Scenario, load_scenario

Progress = Callable[[int, int], None]
"""Called now and then with the steps taken so far and the steps planned."""

AUTO = "auto"
"""Stands for the agent that suits the model."""
ONLINE_AGENT = "model-based"
"""What `AUTO` stands for on the online track."""
_MANY_CLASSES = 8
MAX_SEED, MAX_SEEDS = 2**32 - 1, 1000


class TooManySeedsError(InputError, TooLargeError):
    """Callers of `compare` catch this as wrong input, and those of `suite` as a size limit."""


class _Entry(NamedTuple):
    """Where an agent's trainer is. It is imported on first use, since most need torch.

    A trainer is called as `function(model, *, seed, steps, budget, limit, progress, **options)`,
    with a loaded model, checked numbers and a parsed `Limit`. All but the seed may be None.
    """

    module: str
    function: str
    summary: str
    learner: str | None = None
    """Its function `train(make_env, steps, seed)`, if it can learn from a single path."""


_AGENTS = {
    "ppo": _Entry("ppo", "train_ppo", "PPO for the cost per unit time; the default for one server"),
    "npg": _Entry(
        "npg.driver",
        "train_npg",
        "natural policy gradient; the default for networks and for many classes",
    ),
    "dqn": _Entry("dqn", "train_dqn", "DQN that allows for the duration of each step"),
    "q-learning": _Entry("q_learning", "train_q_learning", "tabular average-cost Q-learning"),
    "sac": _Entry("sac", "train_sac", "SAC over weight actions, for the multiclass queue"),
    "ppo-stock": _Entry("stock", "train_stock_ppo", "unchanged Stable-Baselines3 PPO"),
    "model-based": _Entry(
        "model_based.learner",
        "train_model_based",
        "estimates the model and solves that; the default online",
        learner="learn",
    ),
}


def list_agents() -> dict[str, str]:
    """Return each agent's name with a line about it."""
    return {name: entry.summary for name, entry in _AGENTS.items()}


def online_learner(name: str) -> Callable[..., Any]:
    """Return an agent as a learner for the online track, or say that it is none."""
    entry = _AGENTS[ONLINE_AGENT if name == AUTO else name]
    if entry.learner is None:
        raise NotApplicableError(
            f"the agent {name} learns from many environments at once, and online there is one;"
            f" use {ONLINE_AGENT}, or a learner of your own"
        )
    return getattr(import_module(f"qenv.agents.{entry.module}"), entry.learner)


def check_agent_name(name: Any, *others: str) -> str:
    """Return `name` if it is an agent's, `AUTO` or one of `others`, or raise an error."""
    known = [*_AGENTS, AUTO, *others]
    if not isinstance(name, str) or name not in known:
        raise InputError(describe_unknown("agent", name, known))
    return name


def choose_agent(
    model: Model, name: str, *, has_options: bool = False, on_log: bool = False
) -> str:
    """Return the agent that `name` stands for. Options without a name, as a limit, are ppo's."""
    if name != AUTO:
        return name
    is_wide = model.action_set.is_vector or model.class_count >= _MANY_CLASSES
    # A log's bursts drown the sampled advantages of ppo, but not the expected ones of npg.
    is_bursty = on_log and model.structure is not None
    # On a pool it can pay to keep a server free, which npg never does, and npg knows of no losses.
    is_small_pool = (model.pool_size or 1) > 1 and model.class_count <= 2
    if has_options or model.leaving_classes or (is_small_pool and not on_log):
        return "ppo"
    return "npg" if is_wide or is_bursty else "ppo"


@with_numpy_defaults
def train(
    model: Scenario,
    agent: str = AUTO,
    *,
    seed: int = 0,
    steps: int | None = None,
    budget: int | None = None,
    limit: LimitLike | None = None,
    trace: Any = None,
    progress: Progress | None = None,
    **options: Any,
) -> Agent:
    """Train an agent from environment steps alone.

    An agent that fails its final check is logged, and has a `warning`.

    Args:
        model: A built-in name, a file, a mapping or a model.
        agent: One of `list_agents`. "auto" is "npg" on networks, and on a multiclass queue with a
            `trace` or from eight classes up. It is "ppo" otherwise, and also with a limit or
            options, where jobs leave a queue, and on a pool of two classes with no `trace`.
        seed: Fixes the result.
        steps: The environment steps to learn from; each agent has a default. Its pilot run and its
            checks take more, which `total_steps` counts.
        budget: In place of `steps`, the most environment steps to take in all. The pilot run and
            the checks shrink to fit, and a `NotApplicableError` says why if they cannot.
        limit: A constraint such as "mean_tolerant_jobs=2". The agent keeps to it, and minimises the
            other costs.
        trace: A log whose jobs to train on. It is played round and round from random places.
        progress: Called now and then as `progress(done, total)`.
        **options: Hyperparameters, `callback` and `tensorboard_log`, for the agent's algorithm.
    """
    agent, model = check_agent_name(agent), load_scenario(model)
    has_options = bool(options) or limit is not None
    agent = choose_agent(model, agent, has_options=has_options, on_log=trace is not None)
    (seed,) = check_seeds(check_whole("seed", seed, 0), 1)
    steps = None if steps is None else check_whole("steps", steps, 1)
    budget = None if budget is None else check_whole("budget", budget, 1)
    if steps and budget:
        raise InputError("give steps, to learn from, or a budget for all steps, but not both")
    limit = None if limit is None else parse_limit(model, limit)
    if not model.cost_weights.any():
        raise NotApplicableError(
            f"every cost of {model.title} is zero, so all policies are alike and there is nothing"
            " to learn"
        )
    entry = _AGENTS[agent]
    trainer = getattr(import_module(f"qenv.agents.{entry.module}"), entry.function)
    from qenv.agents.common.rollouts import jobs_from
    from qenv.traces.reading import read_trace

    log = None if trace is None else read_trace(trace, model)
    with jobs_from(log):
        given = {"seed": seed, "steps": steps, "budget": budget, "limit": limit}
        return trainer(model, **given, progress=progress, **options)


def check_seeds(first: int, count: Any) -> range:
    """Return the seeds to train on."""
    count = check_whole("seeds", count, 1)
    if count > MAX_SEEDS:
        raise TooManySeedsError(f"seeds: should be at most {MAX_SEEDS:,}, got {count}")
    if first + count - 1 > MAX_SEED:
        raise InputError(f"seed: should be at most {MAX_SEED}, got {first + count - 1}")
    return range(first, first + count)
