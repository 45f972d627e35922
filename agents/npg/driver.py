"""A run of `npg`, from the pilot to the final check."""

from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from qenv.agents.agent import Agent
from qenv.agents.common.budget import StepBudget
from qenv.agents.common.checkpoints import Checkpoints
from qenv.agents.common.checks import final_check
from qenv.agents.common.pilot import run_pilot
from qenv.agents.common.training_env import refuse_limit
from qenv.agents.npg.algorithm import NAME, NaturalPolicyGradient
from qenv.agents.npg.choices import Choices
from qenv.agents.npg.recovery import CollapseWatch, Round
from qenv.agents.npg.settings import SMALLEST_STEP, WITHOUT_PREEMPTION, Plan, Settings
from qenv.agents.training import Progress
from qenv.baselines.scoring.constraints import Limit
from qenv.errors import NotApplicableError
from qenv.models.base import Model
from qenv.models.validation import parse_options


def train_npg(
    model: Model,
    *,
    seed: int,
    steps: int | None,
    budget: int | None = None,
    limit: Limit | None,
    progress: Progress | None,
    **options: Any,
) -> Agent:
    """Train `npg`. The options are the fields of `Settings`."""
    refuse_limit(NAME, limit)
    if model.leaving_classes:
        raise NotApplicableError(
            f"the agent {NAME} assumes that every job is served, and in {model.title} some abandon"
            " or are turned away; use ppo"
        )
    choices, generator = Choices.of(model), np.random.default_rng(seed)
    defaults = {} if choices.preemptive else WITHOUT_PREEMPTION
    settings = parse_options(Settings, defaults | options, NAME)
    with threadpool_limits(1), StepBudget(NAME, model, budget).counting() as counter:
        estimates = run_pilot(model, generator, counter.for_pilot)
        plan = Plan.of(choices, settings, steps, counter)
        npg = NaturalPolicyGradient(model, estimates, settings, plan, seed, generator)
        checkpoints = Checkpoints(plan.steps, npg.snapshot, progress, counter)
        watch, step_size = CollapseWatch(), 1.0
        for done in range(plan.rounds):
            checkpoints.reach(done * plan.round_steps)
            weights, gradient, costs = npg.weights, np.zeros_like(npg.weights), []
            for rollout in range(plan.rollouts):
                events = npg.collect_rollout()
                npg.estimate_rates(events)
                costs.append(npg.average_cost(events))
                if rollout == 0:
                    sample = npg.fit_critic(events, costs[0])
                gradient += npg.policy_gradient(events)
            npg.take_natural_step(gradient, sample, step_size * (1 - done / plan.rounds))
            if earlier := watch.check(Round(weights, float(np.mean(costs)), npg.states)):
                npg.go_back(earlier.weights, earlier.states)
                step_size = max(step_size / 2, SMALLEST_STEP)
        estimates = replace(estimates, cost_drifts=npg.cost_drifts())
        warning = final_check(npg.snapshot(plan.steps), estimates, generator, counter.left)
        return checkpoints.finish(plan.steps, warning)
