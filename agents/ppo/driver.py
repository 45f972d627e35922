"""A run of `ppo`, from the pilot to the final check."""

from functools import partial
from typing import Any

import numpy as np

from qenv.agents.agent import Agent
from qenv.agents.common.budget import StepBudget
from qenv.agents.common.checkpoints import Checkpoints
from qenv.agents.common.checks import OVERLOADED, clear_excess, find_fault, find_rival
from qenv.agents.common.isolation import isolated
from qenv.agents.common.pilot import run_pilot
from qenv.agents.common.rollouts import make_envs, scatter
from qenv.agents.common.sb3 import list_callbacks, refuse_library_files
from qenv.agents.ppo.algorithm import NAME, AverageCostPPO, StoppedError, anneal
from qenv.agents.ppo.lagrangian import LagrangianRun
from qenv.agents.ppo.near_ties import settle_near_ties
from qenv.agents.ppo.plan import Plan
from qenv.agents.ppo.settings import EXTENSION_RATE, EXTENSIONS, Settings
from qenv.agents.ppo.step_kinds import StepKinds
from qenv.agents.training import Progress
from qenv.baselines.scoring.constraints import Limit
from qenv.errors import InputError, NotApplicableError
from qenv.models.base import Model
from qenv.numerics import with_numpy_defaults

_IMITATED_STATES = 512


@with_numpy_defaults
def train_ppo(
    model: Model,
    *,
    seed: int,
    steps: int | None,
    budget: int | None = None,
    limit: Limit | None,
    progress: Progress | None,
    **options: Any,
) -> Agent:
    """Train `ppo`. The options are the fields of `Settings`."""
    settings, generator = Settings.from_options(options, budget), np.random.default_rng(seed)
    refuse_library_files(NAME, settings.callback)
    if limit and limit.value <= 0:
        raise InputError(f"limit: no policy has {limit}")
    if limit and model.leaving_classes:
        raise NotApplicableError(
            f"the agent {NAME} cannot keep to a limit where jobs leave a queue"
        )
    with isolated(), StepBudget(NAME, model, budget).counting() as counter:
        if limit and budget:
            raise counter.refuse("meeting a limit takes millions of steps more; give steps instead")
        estimates = run_pilot(model, generator, counter.for_pilot)
        kinds = StepKinds(model, generator, counter.for_pilot / 4)
        plan = Plan.of(model, estimates, kinds, settings, steps, counter, generator)
        build = partial(AverageCostPPO, model, kinds, settings, plan, generator)
        if limit and not estimates.overloaded:
            lagrangian = LagrangianRun(model, limit, estimates, plan.n_envs, build, generator)
            ppo, optimise = lagrangian.ppo, lagrangian.train
        else:
            ppo = build(make_envs(model, plan.n_envs), estimates)
            optimise = partial(minimise_cost, ppo, counter)
        if estimates.fallback and not estimates.overloaded:
            # A random actor can be unstable, and its best reply is then to starve a queue.
            states = scatter(model, _IMITATED_STATES, estimates.levels, generator).astype("f")
            ppo.imitate(states, estimates.fallback.act(model, states))

        result: Agent | None = None

        def snapshot(done: int) -> Agent:
            agent = result or ppo.snapshot("greedy")
            return Agent(model, agent.learned, name=NAME, seed=seed, steps=done, guard=agent.guard)

        checkpoints = Checkpoints(plan.steps, snapshot, progress, counter)
        callback = ppo.start(list_callbacks(checkpoints, settings.callback))
        warning: str | None = f"{OVERLOADED}, and the agent is untrained"
        try:
            if not estimates.overloaded:
                result = optimise(may_extend=not (steps or budget))
                warning = result.warning
        except StoppedError:
            result = None if limit else check_policy(ppo, counter)
            warning = result.warning if result else f"it was stopped before it satisfied {limit}"
        callback.on_training_end()
        return checkpoints.finish(ppo.num_timesteps, warning)


def minimise_cost(ppo: AverageCostPPO, budget: StepBudget, *, may_extend: bool) -> Agent:
    """Train, and train on after a failed check. Return the policy, with any `warning`."""
    for share in anneal(1, ppo.plan.rollouts):
        ppo.iterate(share)
    if may_extend and not ppo.controls.is_markov:
        settle_near_ties(ppo)
    agent = check_policy(ppo, budget)
    for _ in range(EXTENSIONS * may_extend):
        if agent.warning is None:
            break
        for share in anneal(EXTENSION_RATE, ppo.plan.rollouts / 3):
            ppo.iterate(share)
        agent = check_policy(ppo, budget)
    return agent


def check_policy(ppo: AverageCostPPO, budget: StepBudget) -> Agent:
    """Return the greedy policy or, if that is trapped, the stochastic one that it came from."""
    runs, rival = find_rival(ppo.scenario, ppo.estimates, ppo.generator, budget.left, spare=2)
    agent, stochastic = ppo.snapshot("greedy"), ppo.snapshot("sampled")
    greedy_run, stochastic_run = runs.run(agent), runs.run(stochastic)
    ppo.failed_states = greedy_run.observations
    if excess := clear_excess(greedy_run, stochastic_run):
        agent = stochastic
        agent.warning = find_fault(agent, stochastic_run, rival) or (
            f"its greedy policy cost {excess:,.0%} more than its stochastic one in the final check,"
            " so it randomises"
        )
    else:
        agent.warning = find_fault(agent, greedy_run, rival)
    ppo.logger.record("check/passed", agent.warning is None)
    return agent
