"""Service levels, percentiles and the file of records, against formulas, Ciw and each other."""

import csv
import json
import tracemalloc

import ciw
import numpy as np
import pandas as pd
import pytest

import qenv
from qenv.baselines import evaluate, service_cost
from qenv.polling.model import serve_exhaustively
from qenv.traces.trace import Trace

ASKED = {"within": 0.5, "percentiles": [20, 50, 90, 99]}
NAMES = "service_levels", "overall_service_level", "wait_percentiles", "overall_wait_percentiles"


def pool(arrivals, rates, servers=1, **fields):
    return qenv.NetworkModel(
        arrival_rates=arrivals, service_rates=[rates], servers=servers, **fields
    )


def figures(metrics):
    parts = [metrics[name] for name in NAMES]
    return np.concatenate([np.ravel(list(p.values()) if type(p) is dict else p) for p in parts])


@pytest.mark.parametrize("unit", [1, 1e-20, 1e20])
def test_one_server_has_the_textbook_waits_in_any_unit(unit):
    model = qenv.MulticlassModel(arrival_rates=[0.6 / unit], service_rates=[1 / unit])
    asked = {"within": 2 * unit, "percentiles": [30, 90]}
    exact = evaluate(model, "c-mu", **asked)
    assert exact.details["waits_method"] == "closed form"
    assert exact.service_levels == pytest.approx([1 - 0.6 * np.exp(-0.8)])
    assert exact.wait_percentiles["30"] == [0]
    assert exact.wait_percentiles["90"][0] / unit == pytest.approx(np.log(6) / 0.4)
    run = evaluate(model, "c-mu", "simulation", jobs=200_000, **asked)
    assert (abs(figures(run.metrics) - figures(exact.metrics)) <= 2 * figures(run.intervals)).all()


def test_a_pool_has_the_service_level_of_erlang_c():
    score = evaluate(pool([9], [1], 10), "fcfs", within=0.5)
    assert score.service_levels == pytest.approx([0.594394], abs=1e-6)
    assert score.intervals is None


TANDEM = qenv.NetworkModel(
    arrival_rates=[1, 0],
    service_rates=[[1, 0], [0, 2]],
    servers=[2, 1],
    routing=[[0, 1], [0.2, 0]],
)


@pytest.mark.parametrize(
    "model",
    [
        pool([2, 1], [1, 1], 4),
        TANDEM,
        qenv.MulticlassModel(arrival_rates=[1, 0.2], service_rates=[3, 0.5], preemptive=True),
    ],
    ids=["Erlang C", "Jackson", "two sizes"],
)
def test_intervals_cover_the_closed_forms(model):
    truth = figures(evaluate(model, "fcfs", **ASKED).metrics)
    runs = [evaluate(model, "fcfs", "simulation", seed=k, jobs=60_000, **ASKED) for k in range(20)]
    errors = np.array([abs(figures(run.metrics) - truth) for run in runs])[:, truth > 0]
    widths = np.array([figures(run.intervals) for run in runs])[:, truth > 0]
    assert (errors <= widths).mean() > 0.88
    # A true half-width is about 2.8 mean errors. That of a far percentile is its longer side.
    assert np.median(widths.mean(axis=0) / errors.mean(axis=0)) < 5


def test_an_exact_cost_stays_exact_beside_simulated_waits():
    plain = evaluate("polling-weighted", "exhaustive")
    score = evaluate("polling-weighted", "exhaustive", jobs=20_000, **ASKED)
    run = evaluate("polling-weighted", "exhaustive", "simulation", jobs=20_000, **ASKED)
    assert (score.method, score.cost, score.error_bound) == ("exact", plain.cost, plain.error_bound)
    assert score.wait_percentiles == run.wait_percentiles
    document = json.loads(json.dumps(score.to_dict(), allow_nan=False))
    assert (document["waits_method"], set(document["intervals"])) == (
        "simulation",
        {*NAMES, "mean_waits"},
    )
    assert score.metrics["mean_waits"] == plain.metrics["mean_waits"]
    assert run.cost == evaluate("polling-weighted", "exhaustive", "simulation", jobs=20_000).cost


def test_a_rollout_counts_the_same_jobs_as_a_simulation():
    simulated, rolled_out = (
        evaluate("polling-even", serve_exhaustively, method, jobs=3000, **ASKED)
        for method in ("simulation", "rollout")
    )
    np.testing.assert_array_equal(figures(simulated.metrics), figures(rolled_out.metrics))


def test_lost_jobs_count_against_the_service_level():
    menu = [{"kind": "cd", "servers": 2}]
    model = qenv.load_scenario("eager-calls", sub_policies=menu, tolerant_arrival_rate=1)
    score = evaluate(model, lambda seen: np.zeros(len(seen), int), jobs=5000, within=1e6)
    error = score.service_levels[1] - (1 - score.metrics["blocking_probability"])
    assert abs(error) < 2 * score.intervals["service_levels"][1] < 0.02
    # At half speed a job takes twice its size, so its wait is its size.
    error = score.metrics["mean_waits"][1] - model.mean_sizes[1]
    assert abs(error) < 2 * score.intervals["mean_waits"][1] < model.mean_sizes[1] / 5


def test_a_fixed_wait_comes_out_exactly():
    shapes = dict.fromkeys(["service_shapes", "arrival_shapes"], ["deterministic"] * 2)
    model = pool([0.25, 0.25], [1 / 1.3, 1], **shapes)
    score = evaluate(model, "fcfs", jobs=2000, percentiles=[10, 90])
    assert score.wait_percentiles == dict.fromkeys(["10", "90"], pytest.approx([0, 1.3]))


def test_no_figure_is_given_without_evidence():
    unstable = evaluate(pool([2], [1]), "fcfs", **ASKED)
    assert [unstable.to_dict()[name] for name in NAMES] == [None] * 4
    far_out = evaluate(pool([0.5, 0], [1, 1]), "fcfs", "simulation", jobs=2000, percentiles=99.99)
    assert far_out.intervals["wait_percentiles"]["99.99"][0] == np.inf
    assert np.isnan(far_out.wait_percentiles["99.99"][1])


def test_memory_does_not_grow_with_the_run():
    def peak(jobs):
        tracemalloc.start()
        evaluate("multiclass-two", "c-mu", "simulation", jobs=jobs, **ASKED)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    peak(1000)
    assert peak(3_200_000) < 1.1 * peak(640_000)


def test_a_replay_gives_the_records_of_ciw_job_by_job(tmp_path):
    names, rates = ["a", "b"], [1.2, 1.3]
    network = ciw.create_network(
        arrival_distributions={
            k: [ciw.dists.Exponential(r)] for k, r in zip(names, rates, strict=True)
        },
        service_distributions={k: [ciw.dists.Uniform(0, 2)] for k in names},
        number_of_servers=[3],
        priority_classes={"a": 0, "b": 1},
    )
    ciw.seed(0)
    (simulation := ciw.Simulation(network)).simulate_until_max_time(800)
    theirs = pd.DataFrame(simulation.get_all_records()).sort_values("arrival_date")
    # Up to the last job that found the system empty, so that none is cut short.
    is_first = theirs.arrival_date > theirs.exit_date.cummax().shift()
    theirs = theirs[: np.flatnonzero(is_first)[-1]]
    start, classes = theirs.arrival_date.iloc[0], (theirs.customer_class == "b").to_numpy(int)
    log = Trace(
        theirs.arrival_date.to_numpy() - start,
        classes,
        theirs.service_time.to_numpy(),
        tuple(names),
    )
    model, path = pool(rates, [1, 1], 3, class_names=names), tmp_path / "jobs.csv"
    score = evaluate(model, {"name": "priority", "order": [0, 1]}, trace=log, records=path, **ASKED)
    ours = pd.read_csv(path)
    assert ours["class"].tolist() == theirs.customer_class.tolist()
    times = theirs[["arrival_date", "service_start_date", "exit_date"]] - start
    np.testing.assert_allclose(ours[["arrival", "start", "end"]], times, atol=1e-9)
    for k in range(2):
        waits = theirs.waiting_time[classes == k]
        assert score.service_levels[k] == (waits <= 0.5).mean()
        expected = np.percentile(waits, 90, method="inverted_cdf")
        assert score.wait_percentiles["90"][k] == pytest.approx(expected)
    waiting_cost = theirs.waiting_time.sum() / score.details["duration"]
    assert score.cost - score.details["service_cost"] == pytest.approx(waiting_cost)


def test_a_simulated_file_is_one_run_in_order_of_arrival(tmp_path):
    path = tmp_path / "jobs.csv"
    score = evaluate("multiclass-three", "c-mu", jobs=45_000, records=path)
    jobs = pd.read_csv(path)
    assert len(jobs) == score.details["recorded_visits"] == pytest.approx(45_000, rel=0.02)
    assert (jobs.arrival.diff()[1:] > 0).all()
    waits = jobs.groupby("class").wait.mean()
    np.testing.assert_allclose(waits, score.metrics["mean_waits"], rtol=0.2)


def test_a_policy_with_a_memory_starts_afresh_for_the_file(tmp_path):
    turns = []

    def take_turns(seen):
        turns[:] = [turns[0] + 1 if turns else np.zeros(len(seen), int)]
        return turns[0] % 2 + np.zeros(len(seen), int)

    score = evaluate("multiclass-two", take_turns, jobs=1000, records=tmp_path / "jobs.csv")
    assert score.method == "rollout"
    assert score.details["recorded_visits"] > 850


def test_the_command_keeps_names_as_text_and_replaces_no_file_unasked(qenv_cli, tmp_path):
    names = ["=1+1", "007", "Mar 1", 'a,"b"\nc', "café"]
    model = qenv.MulticlassModel(arrival_rates=[0.1] * 5, service_rates=[1] * 5, class_names=names)
    (tmp_path / "desk.json").write_text(json.dumps(model.to_dict()))
    command = "evaluate desk.json --policy fcfs --jobs 1000 --records jobs.csv --within 2"
    out = qenv_cli(*command.split(), "--percentiles", "50, 99.5").out
    assert "service_levels[café]" in out
    assert "wait_percentiles.99.5[007]" in out
    with (tmp_path / "jobs.csv").open(encoding="utf-8-sig", newline="") as file:
        cells = {row["class"] for row in csv.DictReader(file)}
    assert cells == {"'=1+1", "'007", "'Mar 1", *names[3:]}
    assert "--overwrite" in qenv_cli(*command.split()).err
    assert qenv_cli(*command.split(), "--overwrite").status == 0
    assert "being replayed" in qenv_cli(*command.split(), "--overwrite", "--trace", "jobs.csv").err


@pytest.mark.parametrize(
    "wrong",
    [
        *({"within": time} for time in (-1, np.nan, "20s", True)),
        *({"percentiles": given} for given in ([0], [100], "50;90", [np.nan], ["a"], "")),
        {"records": True},
    ],
    ids=repr,
)
def test_a_wrong_request_is_named(wrong):
    with pytest.raises(qenv.InputError, match=f"^{next(iter(wrong))}: should be"):
        evaluate("polling-even", "exhaustive", **wrong)


@pytest.mark.parametrize(
    ("scenario", "policy"),
    [("polling-weighted", "gated"), ("multiclass-three", "c-mu"), (TANDEM, "fcfs")],
)
def test_the_cost_less_that_of_service_is_that_of_waiting(scenario, policy):
    model, score = qenv.load_scenario(scenario), evaluate(scenario, policy)
    waiting = model.cost_weights * model.throughputs @ score.metrics["mean_waits"]
    assert score.cost - service_cost(scenario) == pytest.approx(waiting)


def test_no_cost_of_service_is_given_where_policies_differ_in_it():
    assert service_cost("n-model") is None
    assert service_cost(pool([2], [1])) is None
    eager = qenv.load_scenario("eager-calls")
    assert service_cost(eager) == pytest.approx(eager.holding_cost * eager.load)
