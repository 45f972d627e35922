from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import qenv
from qenv.agents import load, train
from qenv.agents.common.approximators import Table
from qenv.agents.common.checks import final_check
from qenv.agents.common.pilot import run_pilot
from qenv.baselines import evaluate
from qenv.models.fallback import Fallback
from qenv.polling.model import serve_exhaustively
from tests.agents.handmade import POLLING, constant_network, make_agent

EVEN = qenv.load_scenario("polling-even", arrival_rates=[3, 3], service_rates=[10, 10])
EXHAUSTIVE = serve_exhaustively(np.indices((41, 41, 2)).reshape(3, -1).T).reshape(41, 41, 2)


@cache
def scales_of(model):
    return run_pilot(model, np.random.default_rng(0))


def check(agent, **changes):
    return final_check(agent, replace(scales_of(agent.model), **changes), np.random.default_rng(0))


def test_the_check_finds_a_trap_that_a_run_from_empty_would_miss():
    trapped = EXHAUSTIVE.copy()
    trapped[30, :, 0] = 1  # Never serve the first queue while it holds exactly 30 jobs.
    assert check(make_agent(EVEN, Table(EXHAUSTIVE), Fallback(0, 40))) is None
    assert "more than the rule" in check(make_agent(EVEN, Table(trapped), Fallback(0, 40)))


@pytest.mark.parametrize(
    ("scenario", "table", "better"),
    [("polling-weighted", EXHAUSTIVE, "wait at queue 1"), ("eager-calls", [[0]], "tolerant jobs")],
)
def test_an_agent_that_only_matches_a_fallback_hears_of_a_better_rule(scenario, table, better):
    assert better in check(make_agent(qenv.load_scenario(scenario), Table(np.array(table))))


def test_an_agent_that_is_mostly_its_fallback_is_not_passed_off_as_learned():
    assert "to the fallback" in check(make_agent(EVEN, Table(EXHAUSTIVE), Fallback(0, 1)))


def test_weights_that_are_not_numbers_are_reported():
    assert "diverged" in check(make_agent(POLLING, constant_network([np.nan, 0]), Fallback(0, 40)))


def test_without_a_fallback_a_wrong_priority_is_found_and_the_right_one_passes():
    model = qenv.load_scenario("uneven-14")
    right, wrong = (
        make_agent(model, constant_network(order, masked=True)) for order in ([0, 1, 2], [2, 1, 0])
    )
    assert check(right) is None
    assert "more than a fixed priority order" in check(wrong)


@pytest.mark.parametrize("name", ["ppo", "q-learning", "dqn", "sac", "ppo-stock"])
def test_every_untrained_agent_is_reported_and_remembers_it(name, caplog, tmp_path):
    model = qenv.MulticlassModel(
        arrival_rates=[0.1] * 6, service_rates=[1] * 6, holding_costs=[1, 3, 9, 27, 81, 243]
    )
    agent = train(model, name, steps=1, **({"n_steps": 64} if name == "ppo-stock" else {}))
    assert "more than a fixed priority order" in agent.warning
    assert agent.warning in caplog.text
    agent.save(tmp_path / "agent")
    assert load(tmp_path / "agent").warning == agent.warning


def test_the_excess_in_a_warning_is_near_the_true_one():
    model = qenv.load_scenario("multiclass-two", holding_costs=[1, 10])
    table = Table(np.zeros((1, 1), int))
    truth = evaluate(model, make_agent(model, table)).cost / evaluate(model, "c-mu").cost - 1
    stated = check(make_agent(model, table)).split()[2].removesuffix("%")
    assert float(stated) / 100 == pytest.approx(truth, rel=0.15)
