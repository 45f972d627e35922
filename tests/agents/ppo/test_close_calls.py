import numpy as np

import qenv
from qenv.agents import train
from qenv.agents.common.pilot import run_pilot
from qenv.agents.ppo import close_calls, driver
from qenv.agents.ppo.close_calls import Change, PairedRuns
from qenv.baselines import evaluate, solve

MODEL = qenv.load_scenario("polling-weighted")


def test_a_settled_call_lowers_the_exact_cost_by_changing_one_decision(monkeypatch):
    before = []

    def only_settle(ppo, budget, may_extend):
        before.append(ppo.snapshot("greedy"))
        close_calls.settle_close_calls(ppo)
        return ppo.snapshot("greedy")

    monkeypatch.setattr(driver, "minimise_cost", only_settle)
    monkeypatch.setattr(close_calls, "_MOST_CHANGES", 1)
    monkeypatch.setattr(close_calls, "_ENTRANTS_BY_HEAT", (8, 1))
    agent = train(MODEL, "ppo", steps=1)
    states = np.indices((8, 8, 2)).reshape(3, -1).T
    assert (agent.act(states) != before[0].act(states)).sum() == 1
    assert evaluate(MODEL, agent).cost < 0.995 * evaluate(MODEL, before[0]).cost


def test_no_change_to_the_optimal_policy_wins_a_race():
    optimal, generator = solve(MODEL).policy, np.random.default_rng(0)
    states = np.array([[0, 0, 0], [0, 0, 1], [0, 1, 0], [1, 0, 1], [2, 0, 1], [0, 3, 0]], "f")
    changes = [Change(*pair) for pair in zip(states, 1 - optimal.act(states), strict=True)]
    runs = PairedRuns(MODEL, run_pilot(MODEL, generator), generator)
    assert runs.race(optimal, changes) is None
