"""Compiling a system's kernels once, before the workers would each do it."""

import numpy as np

from qenv.baselines.policies.adapters import as_policy
from qenv.scenarios import load_scenario
from qenv.systems import find_system


def compile_simulator(system: str) -> None:
    """Simulate a few decisions, which leaves the simulator in the disk cache."""
    from qenv.baselines.simulation.simulator import Simulator

    model = load_scenario(find_system(system).default_scenario)
    policy = as_policy(
        model, lambda observations: np.zeros((len(observations), *model.action_set.shape), int)
    )
    Simulator(model, policy, replications=1, seed=0).run_until(np.inf, max_steps=2)


def compile_environment(system: str) -> None:
    """Take one step, which leaves the single and the vector environment in the disk cache."""
    from qenv.envs.making import make_env

    for num_envs in None, 1:
        env = make_env(load_scenario(find_system(system).default_scenario), num_envs)
        env.reset(seed=0)
        env.step(np.zeros_like(env.action_space.sample()))
