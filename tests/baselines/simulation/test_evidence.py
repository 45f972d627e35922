"""Filling pools, rare classes and long routes: what a run must have seen before it judges."""

import numpy as np
import pytest

import qenv
from qenv.baselines import evaluate
from qenv.baselines.simulation.plan import plan_run
from qenv.polling.model import jobs_here_and_there
from qenv.traces.trace import Trace


def separate(arrivals, services, **fields):
    return qenv.NetworkModel(arrival_rates=arrivals, service_rates=np.diag(services), **fields)


def always(*action):
    return lambda seen: np.tile(action, (len(seen), 1))


def test_a_pool_that_is_still_filling_is_not_unstable():
    model = separate([10, 1], [20, 1 / 7200], servers=[1, 9000])
    score = evaluate(model, always(0, 0), "simulation", jobs=30_000)
    assert score.stable is None
    assert "still growing" in score.reason


def test_a_starved_queue_beside_a_full_pool_is_unstable():
    model = separate([1, 1], [2, 1 / 30], servers=[1, 40])
    assert evaluate(model, always(1, 0), "simulation", jobs=40_000).stable is False


@pytest.mark.parametrize("seed", range(3))
def test_a_costly_class_that_the_run_hardly_saw_is_warned_of(seed):
    model = separate([1, 1e-7], [2, 1], holding_costs=[1, 1e7])
    score = evaluate(model, always(0, 0), "simulation", seed=seed, jobs=20_000)
    assert score.stable
    assert "hardly saw class 1" in score.details["warning"]


@pytest.mark.parametrize("rate", [1e-3, 1e-4, 1e-9])
@pytest.mark.parametrize("method", ["simulation", "rollout"])
def test_a_rare_class_that_is_never_served_is_not_stable(rate, method):
    score = evaluate(separate([1, rate], [2, 1]), always(0, 1), method, jobs=2000)
    assert score.stable is None
    assert "class 1" in score.reason or "still growing" in score.reason


def test_a_rare_queue_that_the_server_never_visits_is_not_stable():
    model = qenv.PollingModel(arrival_rates=[0.5, 1e-6], service_rates=[1, 1], switch_time=1)
    score = evaluate(model, lambda seen: np.zeros(len(seen), int), "simulation", jobs=20_000)
    assert score.stable is None


def test_a_rare_eager_class_is_warned_of():
    model = qenv.load_scenario("eager-calls", eager_arrival_rate=1e-5)
    score = evaluate(model, lambda seen: np.zeros(len(seen), int), "simulation", jobs=20_000)
    assert "hardly saw eager" in score.details["warning"]


def test_a_table_is_tried_near_its_edge_before_it_is_called_unstable():
    visits = np.arange(90_000) >= 50_000

    def act(seen):
        here, _ = jobs_here_and_there(seen)
        return (here == 0) & ((seen[:, 2] == 1) | visits[seen[:, 1].astype(int)])

    model = qenv.PollingModel(arrival_rates=[0.3, 0.3], service_rates=[1, 1], switch_time=1)
    assert evaluate(model, act, "simulation", jobs=20_000).stable is None
    visits[:] = False
    assert evaluate(model, act, "simulation", jobs=20_000).stable is False


def looping(stay):
    routing = [[stay, 1 - stay], [0, 0]]
    return separate([1, 0], [2 / (1 - stay), 2], routing=routing)


def test_the_limits_on_a_run_count_every_visit():
    with pytest.raises(qenv.TooLargeError, match=r"visit 1,000,00\d classes.*set jobs to"):
        evaluate(looping(0.999999), "fcfs", "simulation")
    plan = plan_run(model := looping(0.999), 2_000_000)
    visits = plan.replications * plan.stages[0].end * model.throughputs.sum()
    assert visits == pytest.approx(1.2 * 64 * 2_000_000)
    log = Trace(np.arange(200_000.0), np.zeros(200_000, int), np.ones(200_000), ("a", None))
    with pytest.raises(qenv.TooLargeError, match="counting each visit"):
        evaluate(looping(0.999999), "fcfs", trace=log)


def test_the_command_labels_metrics_by_class_name(qenv_cli, tmp_path):
    (tmp_path / "desk.toml").write_text(
        'system = "network"\narrival_rates = [1, 1]\nservice_rates = [[3, 0], [0, 3]]\n'
        'class_names = ["help", "sales"]\n'
    )
    out = qenv_cli("evaluate", "desk.toml", "--policy", "fcfs").out
    assert "mean_waits[sales]" in out
    assert "utilisations[1]" in out
