import numpy as np
import pytest

import qenv
from qenv.agents.common.rollouts import follow, make_envs, record
from qenv.agents.common.sampler import ActionSampler
from qenv.agents.ppo.advantages import td_errors
from qenv.agents.ppo.control_variates import ControlVariates
from qenv.agents.ppo.step_kinds import StepKinds
from tests.agents.handmade import constant_network, make_agent

QUEUE = qenv.MulticlassModel(arrival_rates=[8, 1, 0.1], service_rates=[40, 5, 0.5])


def survey(model):
    return StepKinds(model, np.random.default_rng(0))


def denoised_rollouts(model, count):
    """Serve at random, and yield TD errors before and after, under the exact values of `QUEUE`.

    Where its cost is its work, its values are those of the work of an M/G/1 queue under any policy.
    """
    kinds, sampler = survey(model), ActionSampler(model, 129 * 256)
    kinds.is_markov = True
    controls, envs = ControlVariates(model, kinds, 0.1), make_envs(model, 256)
    agent = make_agent(model, constant_network([0, 0, 0], output="sampled", masked=True))
    steps = follow(envs, sampler.policy(agent, np.random.default_rng(0)), envs.reset(seed=0)[0])
    for _ in range(count):
        sampler.follow(agent)
        rollout = record(steps, 128)
        path = np.array([*map(sampler.number, [*rollout.observations, rollout.reached[-1]])], int)
        rollout = rollout._replace(observations=path[:-1], reached=path[1:])
        seen, sizes, load = sampler.observations, QUEUE.mean_sizes, QUEUE.load
        gain = QUEUE.mean_arrival_rates @ sizes**2 / (1 - load)
        values = -((seen @ sizes) ** 2 + seen @ sizes**2) / (2 * (1 - load))
        errors = td_errors(rollout, values, gain)
        yield errors, controls.denoise(rollout, seen, errors, np.ones(len(seen))), controls.active


def test_controls_remove_nearly_all_noise_and_add_no_bias():
    model = QUEUE.replace(holding_costs=QUEUE.mean_sizes.tolist(), preemptive=True)
    *_, (raw, denoised, active) = denoised_rollouts(model, 8)
    assert active
    assert denoised.std() < 0.05 * raw.std()
    # Under exact values every error has mean zero. Eight rollouts have measured the outcomes.
    assert abs(denoised.mean()) < 3 * raw.std() / np.sqrt(8 * raw.size)


def test_controls_are_dropped_where_arrivals_come_in_bursts():
    bursts = [{"kind": "hyperexponential", "scv": 9}] * 3
    model = QUEUE.replace(arrival_shapes=bursts, preemptive=True)
    *_, (raw, denoised, active) = denoised_rollouts(model, 24)
    assert not active
    np.testing.assert_array_equal(denoised, raw)


@pytest.mark.parametrize(
    ("scenario", "is_markov"),
    [
        ("polling-heavy", True),
        ("eager-impatient", True),
        ("polling-bursts", False),
        ("eager-daily", False),
        ("eager-heavy-tails", False),
    ],
)
def test_a_survey_finds_hidden_clocks(scenario, is_markov):
    assert survey(qenv.load_scenario(scenario)).is_markov == is_markov


def test_a_survey_measures_how_long_each_action_takes():
    (durations,) = survey(QUEUE).durations(np.array([[5, 5, 5]]))
    np.testing.assert_allclose(durations / durations[0], [1, 8, 80], rtol=0.1)


def test_siblings_share_their_action_and_the_servers_position():
    kinds = survey(qenv.load_scenario("polling-even"))
    pairs = set(zip(*kinds.siblings(), strict=True))
    here, also_here, there = kinds.first(np.array([[3, 0, 0], [0, 1, 0], [3, 0, 1]]))
    assert (here, also_here) in pairs
    assert not {(here, there), (here, also_here + 1)} & pairs
