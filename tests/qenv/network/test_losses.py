"""Jobs that abandon or are turned away, step by step and against Ciw."""

import math
import pickle

import ciw
import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import qenv
from qenv.baselines import evaluate
from qenv.traces.trace import Trace
from qenv.wrappers import ExploringStarts, WithFallback
from tests.variety import NETWORK

MIXED = {
    "system": "network",
    "arrival_rates": [3, 1, 0.2],
    "service_rates": [[1, 2, 0], [0, 1, 3]],
    "routing": [[0, 0.3, 0.2], [0.1, 0, 0], [0, 0, 0]],
    "servers": [2, 1],
    "patience_rates": [0.7, 0.2, 0],
    "patience_shapes": [{"kind": "lognormal", "scv": 2}, "exponential", "exponential"],
    "waiting_rooms": [4, 0, "unlimited"],
    "loss_costs": [2, 5, 0],
}
PREEMPTED = MIXED | {"preemptive": True, "servers": 1, "waiting_rooms": [None] * 3}


def start(state, **fields):
    fixed = ["deterministic"] * 2
    scenario = {"arrival_rates": [1e-9] * 2, "service_shapes": fixed, "patience_shapes": fixed}
    env = gym.make(NETWORK, scenario=scenario | fields, reward="vector", records=True)
    env.reset(seed=0, options={"state": state})
    return env


def step(env, action):
    observation, reward, *_, info = env.step([action])
    return observation.tolist(), pytest.approx(info["duration"]), (-reward[2:]).tolist()


def play(scenario, steps, action_seed=0, **options):
    env = gym.make(NETWORK, scenario=scenario, horizon=math.inf, **options)
    env.action_space.seed(action_seed)
    env.reset(seed=1)
    return env.unwrapped, [env.step(env.action_space.sample()) for _ in range(steps)]


def test_a_job_is_turned_away_only_after_the_instants_last_decision():
    options = {"service_rates": [[1, 0.5]], "servers": 2, "waiting_rooms": [0, None]}
    env = start([1, 2, 0, 0], **options)
    assert step(env, 1) == ([1, 2, 0, 1], 0, [0])
    assert step(env, 0) == ([0, 2, 0, 1], 1, [0])
    env = start([1, 2, 0, 1], **options)
    assert step(env, 2) == ([0, 1, 0, 0], 2, [1])
    with pytest.raises(qenv.InputError, match="class 0 jobs is more than its waiting room"):
        start([2, 0, 0, 0], **options)


def test_an_abandonment_ends_idling_and_a_started_job_stays():
    env = start([1, 1, 0, 0], service_rates=[[0.1, 0.1]], patience_rates=[1, 0.5])
    assert step(env, 2) == ([0, 1, 0, 0], 1, [1, 0])
    assert step(env, 1)[2] == [0, 0]
    assert env.unwrapped.job_records()["outcome"].tolist() == ["served", "abandoned"]


def test_with_preemption_patience_runs_only_out_of_service():
    env = start([1, 3], service_rates=[[0.1, 0.5]], patience_rates=[1 / 3, 0.25], preemptive=True)
    assert step(env, 1) == ([1, 2], 2, [0, 0])
    assert step(env, 0) == ([1, 1], 2, [0, 1])
    assert step(env, 0) == ([1, 0], 0, [0, 1])
    assert step(env, 2)[2] == [1, 0]
    lost = env.unwrapped.job_records().query("`class` == 'class 0'").iloc[0]
    assert lost[["start", "end", "size", "wait"]].tolist() == pytest.approx([2, 5, 10, 3])


@pytest.mark.parametrize("scenario", [MIXED, PREEMPTED])
def test_rewards_records_and_observations_agree(scenario):
    env, steps = play(scenario, 3000, reward="vector", records=True)
    model, rows, parts = env.model, env.job_records(), -np.array([each[1] for each in steps])
    assert parts.shape[1:] == env.reward_space.shape == (env.reward_dim,) == (5,)
    assert -parts @ model.cost_weights == pytest.approx([s[1] for s in play(scenario, 3000)[1]])
    lost = rows[rows["outcome"] != "served"]["class"].value_counts(sort=False).tolist()
    assert lost == [*parts[:, 3:].sum(axis=0), 0]
    assert min(lost[:2]) > 10
    seen = np.array([each[0] for each in steps])
    assert all(map(env.observation_space.contains, seen))
    assert np.array_equal(model.make_feasible(seen), seen)
    twin = pickle.loads(pickle.dumps(env))
    assert all(np.array_equal(env.step([0, 0])[1], twin.step([0, 0])[1]) for _ in range(50))


def test_the_vector_environment_matches_single_ones_through_resets():
    options = {"scenario": MIXED, "horizon": 5, "reward": "vector"}
    native = gym.make_vec(NETWORK, 3, **options)
    single = gym.make_vec(NETWORK, 3, vectorization_mode="sync", **options | {"reward": "scalar"})
    native.reset(seed=2), single.reset(seed=2), native.action_space.seed(0)
    for _ in range(300):
        actions = native.action_space.sample()
        ours, theirs = native.step(actions), single.step(actions)
        assert np.array_equal(ours[0], theirs[0])
        assert ours[1] @ native.model.cost_weights == pytest.approx(theirs[1])
        if "metrics" in theirs[4]:
            assert np.array_equal(*(each[4]["metrics"]["loss_shares"] for each in (ours, theirs)))


def test_two_policies_meet_the_same_callers():
    scenario = MIXED | {"routing": np.zeros((3, 3))}
    rows = [play(scenario, 3000, seed, records=True)[0].job_records() for seed in (0, 1)]
    both = pd.merge(*(each.query("outcome == 'abandoned'") for each in rows), on="arrival")
    assert len(both) > 50
    assert not rows[0]["outcome"].equals(rows[1]["outcome"])
    assert both["wait_x"].equals(both["wait_y"])
    assert both["size_x"].equals(both["size_y"])


def ciw_pool(servers, rooms, arrivals, sizes, patience):
    def turns_away(name, room):
        def chance(n, Q, next_ind, next_node):
            present = next_node.all_individuals
            waiting = sum(job.customer_class == name and not job.server for job in present)
            return float(n >= servers and waiting >= room)

        return chance

    def by_name(values):
        return {f"class {k}": [value] for k, value in enumerate(values)}

    network = ciw.create_network(
        arrival_distributions=by_name(arrivals),
        service_distributions=by_name(sizes),
        reneging_time_distributions=by_name(patience),
        baulking_functions=by_name(turns_away(f"class {k}", r) for k, r in enumerate(rooms)),
        priority_classes={f"class {k}": k for k in range(len(rooms))},
        number_of_servers=[servers],
    )
    return ciw.Simulation(network)


class OwnTime(ciw.dists.Distribution):
    def __init__(self, times):
        self.times = times

    def sample(self, t=None, ind=None):
        return self.times[ind.id_number - 1]


@pytest.mark.parametrize("seed", range(6))
def test_a_random_pool_treats_each_job_as_ciw_does(seed, tmp_path):
    random, jobs = np.random.default_rng(seed), 600
    count, servers = int(random.integers(1, 4)), int(random.integers(1, 7))
    rooms, rates = random.choice([0, 2, 9, math.inf], count), random.choice([0, 0.2, 1], count)
    rates[0], rooms[0] = 0.3, 7
    times, classes = random.exponential(0.6 / servers, jobs).cumsum(), random.choice(count, jobs)
    sizes, patience = random.exponential(1, jobs), random.gamma(2, 1, jobs)
    gaps = [[*np.diff(times[classes == k], prepend=0), math.inf] for k in range(count)]
    simulation = ciw_pool(
        servers,
        rooms,
        map(ciw.dists.Sequential, gaps),
        [OwnTime(sizes)] * count,
        [OwnTime(patience) if rate else None for rate in rates],
    )
    simulation.simulate_until_max_time(1e6)
    theirs = pd.DataFrame(simulation.get_all_records()).sort_values("id_number")
    model = qenv.NetworkModel(
        arrival_rates=[1] * count,
        service_rates=[[1] * count],
        servers=servers,
        patience_rates=rates,
        waiting_rooms=rooms,
    )
    labels = tuple(each.name for each in model.classes)
    trace = Trace(
        times - times[0], classes, sizes, labels, waits=patience, lost=np.ones(jobs, bool)
    )
    policy = qenv.baselines.make_policy(model, "priority", order=list(range(count)))
    evaluate(model, policy, trace=trace, records=tmp_path / "jobs.csv")
    ours = pd.read_csv(tmp_path / "jobs.csv")
    outcomes = {"service": "served", "renege": "abandoned", "baulk": "blocked"}
    assert ours["outcome"].tolist() == theirs["record_type"].map(outcomes).tolist()
    assert ours["end"].to_numpy() == pytest.approx(theirs["exit_date"].to_numpy() - times[0])
    assert {"served", "abandoned"} <= set(ours["outcome"])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_random_pool_has_ciws_long_run_figures(seed):
    random = np.random.default_rng(seed)
    servers, rooms = int(random.integers(1, 6)), [int(random.integers(4)), 8]
    rates, (first, second) = servers * random.uniform(0.4, 0.9, 2), random.uniform(0.2, 2, 2)
    patience = ciw.dists.Uniform(0, 2 / first), ciw.dists.Erlang(3 * second, 3)
    ciw.seed(seed)
    arrivals, sizes = map(ciw.dists.Exponential, rates), [ciw.dists.Uniform(0, 2)] * 2
    simulation = ciw_pool(servers, rooms, arrivals, sizes, patience)
    simulation.simulate_until_max_customers(30_000, method="Arrive")
    rows = pd.DataFrame(simulation.get_all_records()).sort_values("id_number")
    model = qenv.NetworkModel(
        arrival_rates=rates,
        service_rates=[[1, 1]],
        service_shapes=["uniform"] * 2,
        servers=servers,
        patience_rates=[first, second],
        patience_shapes=["uniform", {"kind": "erlang", "phases": 3}],
        waiting_rooms=rooms,
    )
    policy = qenv.baselines.make_policy(model, "priority", order=[0, 1])
    ours = evaluate(model, policy, "simulation", jobs=500_000).metrics
    for k, (_, own) in enumerate(rows.groupby("customer_class")):
        is_lost = own["record_type"] != "service"
        for name, values in ("loss_shares", is_lost), ("mean_waits", own["waiting_time"][~is_lost]):
            means = [batch.mean() for batch in np.array_split(values.to_numpy(), 25)]
            assert abs(ours[name][k] - np.mean(means)) <= 4 * np.std(means) / 5


def test_exploring_starts_keep_to_the_rooms():
    env = ExploringStarts(gym.make(NETWORK, scenario=MIXED), mean_jobs=30, share=1)
    seen = np.array([env.reset(seed=seed)[0] for seed in range(50)])
    assert env.unwrapped.model.waiting_jobs(seen).max(axis=0)[:2].tolist() == [5, 1]


def test_the_fallback_rule_heeds_only_queues_that_can_grow_and_stops_feeding_them():
    assert WithFallback(gym.make(NETWORK, scenario="call-centre")).fallback is None
    tandem = {
        "arrival_rates": [50, 0],
        "service_rates": [[5, 0], [0, 1]],
        "routing": [[0, 1], [0, 0]],
        "patience_rates": [0.1, 0],
    }
    env = WithFallback(gym.make(NETWORK, scenario=tandem, horizon=math.inf), level=10, rule=0)
    env.reset(seed=0)
    seen = np.array([env.step([0, 0])[0] for _ in range(1200)])
    assert seen[:, 0].max() > 300
    assert 10 <= seen[:, 1].max() <= 11
    assert env.uses_fallback(np.array([[400, 9, 0, 0], [0, 10, 0, 0]])).tolist() == [False, True]


def test_a_picture_counts_the_lost_jobs():
    env, steps = play("blending", 200, reward="vector", render_mode="ansi")
    assert f" {-sum(each[1][2] for each in steps):.0f} lost" in env.render()
