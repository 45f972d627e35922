"""Logs in which some jobs left unserved: reading, fitting and replaying them."""

import numpy as np
import pandas as pd
import pytest

from qenv import InputError, fit_scenario, load_scenario, read_trace
from qenv.baselines import evaluate
from qenv.baselines.scoring.logged_losses import lost_shares
from qenv.traces.trace import Trace

POOL = load_scenario(
    {
        "system": "network",
        "class_names": ["brisk", "calm", "mail"],
        "arrival_rates": [2, 1.5, 0.2],
        "service_rates": [[1, 0.8, 1]],
        "servers": 4,
        "patience_rates": [1.5, 0.3, 0],
    }
)
HUNG_UP = "outcome=abandoned"
SMALL = """time,end,start,wait,result
0,5,0,0,done
1,,,0,gone
2,n/a,,2,gone
3,9,5,2,done
4,12,9,5,done
"""


def simulate(model, path, jobs=20_000):
    evaluate(model, "fcfs", "simulation", jobs=jobs, records=path)
    return path


def as_switchboard_logs(path):
    """Return the records without what no real log has: the sizes of lost jobs."""
    log = pd.read_csv(path).rename(columns={"arrival": "time"}).drop(columns=["start", "end"])
    return log.assign(size=log["size"].where(log["outcome"] == "served"))


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    return as_switchboard_logs(simulate(POOL, tmp_path_factory.mktemp("logs") / "jobs.csv"))


def read_small(tmp_path, model=None, text=SMALL, **options):
    (path := tmp_path / "log.csv").write_text(text)
    return read_trace(path, model, **{"columns": "size=end-start", "lost": "result=gone"} | options)


def test_a_simulated_log_gives_back_its_own_patience(log):
    fit = fit_scenario(log, lost=HUNG_UP)
    assert fit.model.patience_rates == pytest.approx(POOL.patience_rates, rel=0.06)
    assert fit.model.arrival_rates == pytest.approx(POOL.arrival_rates, rel=0.06)
    assert fit.model.service_rates[0] == pytest.approx(POOL.service_rates[0], rel=0.06)
    assert (fit.model.servers, fit.model.trace_options.lost) == ((4,), (HUNG_UP,))
    assert not fit.warnings
    assert fit.logged_waits.service_level == pytest.approx((log["wait"] == 0).mean())
    shares = lost_shares(read_trace(log, fit.model), fit.model)
    assert shares.logged == (log["outcome"] != "served").mean()
    assert shares[1:] == pytest.approx([shares.logged] * 2, rel=0.06)
    assert shares.warning is None
    assert (
        "too few" in lost_shares(read_trace(log, fit.model), fit.model.replace(servers=7)).warning
    )


def test_a_rounded_clock_adds_no_servers(log):
    in_seconds = log[:2000].assign(**{k: (100 * log[k]).round() for k in ("time", "size", "wait")})
    assert fit_scenario(in_seconds, lost=HUNG_UP).model.servers == POOL.servers


def test_records_are_read_back_with_no_options(tmp_path):
    model = POOL.replace(waiting_rooms=[0, 3, None])
    fitted = (fit := fit_scenario(path := simulate(model, tmp_path / "jobs.csv"))).model
    assert "Note: set loss_costs" in fit.to_toml()
    assert (fitted.waiting_rooms, fitted.servers) == (model.waiting_rooms, model.servers)
    assert fitted.patience_rates == pytest.approx([0, 0.3, 0], rel=0.1)
    evaluate(model, "fcfs", trace=path, records=tmp_path / "again.csv", seed=5)
    first, again = (pd.read_csv(each)[:-50] for each in (path, tmp_path / "again.csv"))
    assert first["outcome"].equals(again["outcome"])
    assert again["wait"].to_numpy() == pytest.approx(first["wait"].to_numpy(), abs=1e-8)


def test_patience_that_is_not_exponential_gets_a_warning(tmp_path):
    model = POOL.replace(
        patience_shapes=[{"kind": "erlang", "phases": 3}, *POOL.patience_shapes[1:]]
    )
    (warning,) = fit_scenario(simulate(model, tmp_path / "jobs.csv", 5000)).warnings
    assert "'brisk' abandon more readily" in warning


@pytest.mark.parametrize("shape", ["exponential", "uniform", "deterministic"])
def test_a_replay_draws_from_its_seed_only_what_the_log_lacks(log, tmp_path, shape):
    log, model = log[:3000], POOL.replace(servers=3, patience_shapes=[shape] * 3)
    trace, was_lost = read_trace(log, model, lost=HUNG_UP), log["outcome"] != "served"

    def replay(seed):
        evaluate(model, "fcfs", trace=trace, seed=seed, records=tmp_path / "jobs.csv")
        return pd.read_csv(tmp_path / "jobs.csv")

    rows, other = replay(0), replay(1)
    assert rows.equals(replay(0))
    assert np.allclose(rows["size"][~was_lost], log["size"][~was_lost])
    assert not np.isclose(rows["size"], other["size"])[was_lost].any()
    assert rows["size"][was_lost].mean() == pytest.approx(1.1, rel=0.2)
    gives_up = rows["outcome"] == "abandoned"
    assert np.allclose(rows["wait"][gives_up & was_lost], log["wait"][gives_up & was_lost])
    assert (gives_up & ~was_lost).sum() > 20
    assert (rows["wait"] > log["wait"])[gives_up & ~was_lost].all()


def test_without_patience_a_replay_serves_the_lost_jobs_too(log):
    model = POOL.replace(patience_rates=[0] * 3, servers=6)
    details = evaluate(model, "fcfs", trace=read_trace(log[:500], model, lost=HUNG_UP)).details
    assert (details["served_jobs"], details["lost_jobs"]) == (500, 0)
    assert details["logged_lost_jobs"] == (log["outcome"][:500] != "served").sum()


def test_a_job_lost_with_no_wait_is_left_out_unless_a_room_can_be_full(tmp_path):
    trace = read_small(tmp_path)
    assert trace.lost.tolist() == [False, True, False, False]
    np.testing.assert_array_equal(trace.sizes, [5, np.nan, 4, 3])
    assert trace.left_out == {"lost with no wait": 1}
    assert fit_scenario(trace).model.patience_rates == (pytest.approx(1 / 9, rel=1e-5),)
    assert trace.split(0.5)[0].lost.tolist() == [False, True]
    room = load_scenario("call-centre", waiting_rooms=[2])
    assert read_small(tmp_path, room).abandoned.tolist() == [False, False, True, False, False]
    busy_signals = read_small(tmp_path, text=SMALL.replace(",2,gone", ",0,gone"))
    assert fit_scenario(busy_signals).model.waiting_rooms == (0,)


def test_a_bad_size_of_a_served_job_is_still_found(tmp_path):
    text = SMALL.replace("3,9,5", "3,soon,5")
    with pytest.raises(InputError, match="line 5"):
        read_small(tmp_path, text=text)
    assert read_small(tmp_path, text=text, skip_bad_rows=True).times.tolist() == [0, 2, 4]


def test_a_later_log_need_have_no_lost_job(tmp_path):
    model = fit_scenario(read_small(tmp_path)).model
    trace = read_small(tmp_path, model, SMALL.split("1,,")[0] + "3,9,5,2,done\n", lost=None)
    assert trace.lost.tolist() == [False, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lost": "result=lost"}, "--lost result=lost: no row .* 'done', 'gone'"),
        ({"lost": "state=gone"}, "no column 'state' for --lost"),
        ({"lost": "gone"}, "--lost: should be like"),
        ({"lost": "result=gone|done"}, "--lost: marks every job"),
        ({"model": "polling-even"}, "--lost: needs a network"),
        ({"columns": "size=end-start,wait=none"}, "--lost: the patience .* --columns wait=NAME"),
    ],
)
def test_a_wrong_use_of_lost_is_named(tmp_path, options, message):
    if "model" in options:
        options = options | {"columns": "size=end-start,class=result"}
    with pytest.raises(InputError, match=message):
        fit_scenario(read_small(tmp_path, **options))


def test_only_a_lost_job_may_lack_its_size():
    jobs = np.arange(2.0), np.zeros(2, int), np.array([1, np.nan]), ("a",)
    with pytest.raises(InputError, match="finite sizes"):
        read_trace(Trace(*jobs, lost=[True, False]))
    with pytest.raises(InputError, match="True or False for each job"):
        read_trace(Trace(*jobs, lost=[True]))
    assert read_trace(Trace(*jobs, lost=[False, True])).abandoned.tolist() == [False, True]
