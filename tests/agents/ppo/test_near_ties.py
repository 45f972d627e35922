from functools import partial

import numpy as np

import qenv
from qenv.agents import train
from qenv.agents.common.checks import PairedRuns
from qenv.agents.common.pilot import run_pilot
from qenv.agents.ppo import driver, settings
from qenv.agents.ppo.near_ties import change_one, race, settle_near_ties
from qenv.baselines import evaluate, solve

MODEL = qenv.load_scenario("polling-weighted")


def test_a_settled_tie_lowers_the_exact_cost_by_changing_one_decision(monkeypatch):
    before = []

    def only_settle(ppo, budget, may_extend):
        before.append(ppo.snapshot("greedy"))
        settle_near_ties(ppo)
        return ppo.snapshot("greedy")

    monkeypatch.setattr(driver, "minimise_cost", only_settle)
    monkeypatch.setattr(settings, "MOST_CHANGES", 1)
    monkeypatch.setattr(settings, "RACE_ENTRANTS", (8, 1))
    agent = train(MODEL, "ppo", steps=1)
    states = np.indices((8, 8, 2)).reshape(3, -1).T
    assert (agent.act(states) != before[0].act(states)).sum() == 1
    assert evaluate(MODEL, agent).cost < 0.995 * evaluate(MODEL, before[0]).cost


def test_no_change_to_the_optimal_policy_wins_a_race():
    optimal, generator = solve(MODEL).policy, np.random.default_rng(0)
    states = np.array([[0, 0, 0], [0, 0, 1], [0, 1, 0], [1, 0, 1], [2, 0, 1], [0, 3, 0]], "f")
    changes = [
        partial(change_one, optimal.act, *pair)
        for pair in zip(states, 1 - optimal.act(states), strict=True)
    ]
    runs = PairedRuns(MODEL, run_pilot(MODEL, generator), generator, from_afar=False)
    assert race(runs, optimal.act, changes) is None
