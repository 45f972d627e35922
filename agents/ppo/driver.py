"""Putting a run of `ppo` together."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from qenv.agents.agent import Agent
from qenv.agents.common.budget import StepBudget
from qenv.agents.common.checkpoints import Checkpoints
from qenv.agents.common.checks import OVERLOADED
from qenv.agents.common.isolation import isolated
from qenv.agents.common.pilot import run_pilot
from qenv.agents.common.rollouts import make_envs
from qenv.agents.common.sb3 import list_callbacks, refuse_library_files
from qenv.agents.ppo.algorithm import NAME, AverageCostPPO, StoppedError
from qenv.agents.ppo.budget import Plan
from qenv.agents.ppo.control_variates import can_denoise
from qenv.agents.ppo.lagrangian import LagrangianRun
from qenv.agents.ppo.schedule import check_policy, minimise_cost
from qenv.agents.ppo.settings import Settings
from qenv.agents.ppo.step_kinds import survey_steps
from qenv.agents.training import Progress
from qenv.baselines.scoring.constraints import Limit
from qenv.errors import InputError
from qenv.models.base import Model
from qenv.numerics import with_numpy_defaults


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
    with isolated(), StepBudget(NAME, model, budget).counting() as counter:
        if limit and budget:
            raise counter.refuse("meeting a limit takes millions of steps more; give steps instead")
        estimates = run_pilot(model, generator, counter.for_pilot)
        survey = survey_steps(model, generator, counter.for_pilot / 4)
        is_denoised = can_denoise(model, survey)
        plan = Plan.of(model, estimates, is_denoised, settings, steps, counter, generator)
        build = partial(AverageCostPPO, model, survey, settings, plan, generator)
        optimise: Callable[..., Agent]
        if limit and not estimates.overloaded:
            lagrangian = LagrangianRun(model, limit, estimates, plan.n_envs, build, generator)
            ppo, optimise = lagrangian.ppo, lagrangian.train
        else:
            ppo = build(make_envs(model, plan.n_envs), estimates)
            optimise = partial(minimise_cost, ppo, counter)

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
            result = None if limit else check_policy(ppo, counter.left)
            warning = result.warning if result else f"it was stopped before it satisfied {limit}"
        callback.on_training_end()
        return checkpoints.finish(ppo.num_timesteps, warning)
