"""Each job's record, held to hand-worked cases and to the totals that the kernel keeps apart."""

import pickle

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import qenv
from qenv.envs.job_records import COLUMNS
from qenv.kernel import batch
from qenv.systems import find_system
from qenv.traces.trace import Trace

MENU = [
    {"kind": "lps", "servers": 2, "waiting_room": 2, "patience_rate": 1},
    {"kind": "cd", "servers": 1, "waiting_room": 3, "patience_rate": 2},
]
EAGER = {
    "system": "eager-tolerant",
    "tolerant_arrival_rate": 0.3,
    "tolerant_service_rate": 1,
    "eager_arrival_rate": 2,
    "eager_service_rate": 2,
    "sub_policies": MENU,
}
CASES = {
    "eager": (EAGER, {}),
    "flush": (EAGER, {"flush": True}),
    "polling": ("polling-weighted", {}),
    "multiclass": ("multiclass-three", {"preemptive": False}),
    "pre-emptive": ("multiclass-three", {"preemptive": True}),
    "sharing": ("multiclass-three", {"preemptive": True, "actions": "weights"}),
    "lottery": ("multiclass-three", {"preemptive": False, "actions": "weights"}),
    "network": ("criss-cross-bl", {}),
    "uneven pools": ("n-model", {"preemptive": False, "servers": 2}),
}


def make(scenario, size=None, **options):
    env_id = find_system(qenv.load_scenario(scenario).system).env_id
    options["scenario"] = scenario
    return gym.make_vec(env_id, size, **options) if size else gym.make(env_id, **options)


def play(env, steps):
    env.action_space.seed(0)
    seen = [env.reset(seed=3)[0]]
    return seen + [env.step(env.action_space.sample())[0] for _ in range(steps)]


@pytest.mark.parametrize("case", CASES)
def test_records_add_up_to_the_totals_and_change_no_episode(case, monkeypatch):
    monkeypatch.setattr(batch, "BUFFER_ROWS", 7)  # So that many steps pause.
    scenario, options = CASES[case]
    env, plain = (make(scenario, horizon=np.inf, records=on, **options) for on in (True, False))
    np.testing.assert_array_equal(play(env, 600), play(plain, 600))
    jobs, totals = env.unwrapped.job_records(), plain.unwrapped._batch.tally()
    assert tuple(jobs.columns) == COLUMNS
    assert jobs.arrival.is_monotonic_increasing
    served, lost = jobs[jobs.outcome == "served"], jobs[jobs.outcome != "served"]
    by_class = served.groupby("class", observed=False)
    assert by_class.size().tolist() == totals.served[0].tolist()
    assert lost.groupby("class", observed=False).size().tolist() == totals.lost[0].tolist()
    waited = (totals.sojourn_total - totals.size_total)[0]
    np.testing.assert_allclose(by_class.wait.sum(), waited, atol=1e-9)
    assert (served.start >= served.arrival).all()
    assert (served.start + served["size"] <= served.end + 1e-9).all()
    if case in ("polling", "multiclass", "lottery", "uneven pools"):
        assert (served.wait == served.start - served.arrival).all()
    never = lost[lost.start.isna()]
    assert (never.wait == never.end - never.arrival).all()
    assert (lost.wait <= lost.end - lost.arrival + 1e-9).all()
    losses = {"eager": {"blocked", "abandoned"}, "flush": {"blocked", "abandoned", "flushed"}}
    assert set(lost.outcome) == losses.get(case, set())


def replay(scenario, jobs, act, **options):
    times, classes, sizes = np.array(jobs, float).T
    log = Trace(times, classes.astype(int), sizes, ("a", "b"))
    env = make(scenario, trace=log, records=True, **options)
    seen, is_over = env.reset(seed=0)[0], False
    while not is_over:
        seen, _, _, is_over, _ = env.step(act(seen))
    return env.unwrapped.job_records()


TWO = {"system": "multiclass", "arrival_rates": [0.1, 0.1], "service_rates": [1, 1]}
JOBS = [(0, 1, 4), (1, 0, 2), (2, 1, 1)]


@pytest.mark.parametrize(
    ("scenario", "action", "options", "expected"),
    [
        (TWO, 0, {}, [(0, 4, 0), (4, 6, 3), (6, 7, 4)]),
        (TWO, 0, {"preemptive": True}, [(0, 6, 2), (1, 3, 0), (6, 7, 4)]),
        (
            TWO,
            np.ones(2, np.float32),
            {"preemptive": True, "actions": "weights"},
            [(0, 7, 3), (1, 6, 3), (2, 5, 2)],
        ),
        (
            TWO | {"system": "network", "service_rates": [[1, 1]]},
            [0],
            {"preemptive": True},
            [(0, 6, 2), (1, 3, 0), (6, 7, 4)],
        ),
    ],
    ids=["in turn", "interrupted", "shared", "interrupted in a network"],
)
def test_three_jobs_worked_out_by_hand(scenario, action, options, expected):
    jobs = replay(scenario, JOBS, lambda seen: action, **options)
    np.testing.assert_allclose(jobs[["start", "end", "wait"]], expected)


def test_a_job_that_is_displaced_in_the_instant_it_comes_has_not_started():
    jobs = replay(TWO, [(0, 1, 4), (0, 0, 2)], lambda seen: 0, preemptive=True)
    assert jobs.start.tolist() == [0, 2]


def test_lost_eager_jobs_worked_out_by_hand():
    model = EAGER | {"sub_policies": [{"kind": "lps", "servers": 1, "waiting_room": 1}]}
    log = [(0, 1, 9), (1, 1, 1), (2, 1, 5), (3, 0, 1)]
    jobs = replay(model, log, lambda seen: 0, flush=True)
    assert jobs.outcome.tolist() == ["flushed", "flushed", "blocked", "served"]
    expected = [(0, 3, 9, 0), (np.nan, 3, 1, 2), (np.nan, 2, 5, 0), (3, 4, 1, 0)]
    np.testing.assert_array_equal(jobs[["start", "end", "size", "wait"]], expected)


def test_each_row_of_a_vector_keeps_its_own_episode(monkeypatch):
    monkeypatch.setattr(batch, "BUFFER_ROWS", 5)
    options = {"records": True, "horizon": 15}
    native = make("multiclass-three", 3, **options)
    singles = make("multiclass-three", 3, vectorization_mode="sync", **options)
    play(native, 200), play(singles, 200)
    jobs = pickle.loads(pickle.dumps(native, protocol=5)).job_records()
    assert len(jobs) > 0
    for row, single in enumerate(singles.envs):
        own = jobs[jobs.env == row].drop(columns="env").reset_index(drop=True)
        pd.testing.assert_frame_equal(own, single.unwrapped.job_records())
    native.reset()
    assert native.job_records().empty


def test_records_must_be_asked_for():
    with pytest.raises(qenv.InputError, match="records=True"):
        make("polling-even").unwrapped.job_records()
    with pytest.raises(qenv.InputError, match="records: should be True or False"):
        make("polling-even", records="jobs.csv")
