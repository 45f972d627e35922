"""Every step counts, and a budget holds them all."""

import pytest

from qenv import InputError, NotApplicableError
from qenv.agents import train
from qenv.baselines import evaluate
from qenv.envs.single import QueueEnv
from qenv.envs.vector import QueueVectorEnv
from qenv.multiclass.env import MulticlassEnv

RUNS = [
    ("ppo", "eager-impatient", {"n_steps": 32, "n_envs": 16}),
    ("npg", "rybko-stolyar", {}),
    ("q-learning", "polling-weighted", {}),
    ("dqn", "eager-calls", {"batch_size": 32}),
    ("sac", "multiclass-two", {"batch_size": 32, "n_envs": 150}),
    ("ppo-stock", "multiclass-two", {"n_steps": 256, "n_epochs": 1, "batch_size": 256}),
]


@pytest.fixture
def taken(monkeypatch):
    """The rows of each call of an environment's `step`, counted from outside."""
    rows = []
    for kind in (QueueEnv, QueueVectorEnv):

        def step(env, action, original=kind.step):
            rows.append(getattr(env, "num_envs", 1))
            return original(env, action)

        monkeypatch.setattr(kind, "step", step)
    return rows


@pytest.mark.parametrize(("name", "scenario", "options"), RUNS, ids=[run[0] for run in RUNS])
def test_a_budget_holds_every_step_and_most_are_learned_from(name, scenario, options, taken):
    agent = train(scenario, name, budget=2500, **options)
    assert 1500 < agent.steps < agent.total_steps == sum(taken) <= 2500
    totals = [checkpoint.total_steps for _, checkpoint in agent.checkpoints]
    assert len(totals) > 2
    assert totals == sorted(set(totals))
    assert (totals[0] > 0, totals[-1]) == (True, agent.total_steps)


@pytest.mark.usefixtures("short_checks")
def test_without_a_budget_the_pilot_and_the_check_are_counted_too(taken):
    agent = train("eager-calls", "ppo", steps=128)
    assert (agent.steps, agent.total_steps) == (128, sum(taken))


@pytest.mark.parametrize(
    ("name", "scenario", "rule"),
    [("ppo", "polling-mixed", "exhaustive"), ("npg", "criss-cross-bm", "max-pressure")],
)
def test_a_small_budget_beats_a_plain_rule(name, scenario, rule):
    agent = train(scenario, name, budget=20_000)
    assert evaluate(scenario, agent).cost < 0.95 * evaluate(scenario, rule).cost


@pytest.mark.parametrize(
    ("name", "options", "reason"),
    [
        ("q-learning", {"budget": 500}, "need a budget of 2,000"),
        ("ppo-stock", {"budget": 2000}, "2,048 steps at a time"),
        ("ppo", {"budget": 5000, "n_envs": 64}, "8,192 steps at a time"),
        ("ppo", {"budget": 5000, "limit": "mean_waits[0]=2"}, "meeting a limit"),
    ],
)
def test_a_run_that_cannot_fit_says_why(name, options, reason):
    with pytest.raises(NotApplicableError, match=f"{name} cannot keep to a budget.*{reason}"):
        train("multiclass-two", name, **options)


def test_steps_that_a_callback_takes_cannot_pass_the_budget():
    def spend(*_):
        env = MulticlassEnv("multiclass-two")
        env.reset(seed=0)
        for _ in range(1000):
            env.step(0)

    with pytest.raises(NotApplicableError, match="used up"):
        train("multiclass-two", "q-learning", budget=2000, progress=spend)


def test_steps_and_a_budget_together_are_refused():
    with pytest.raises(InputError, match="not both"):
        train("multiclass-two", steps=5000, budget=5000)
