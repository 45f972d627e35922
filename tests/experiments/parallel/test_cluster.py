import socket
import sys
import time

import pytest

from qenv.errors import InputError
from qenv.experiments import replicate, sweep
from qenv.experiments.parallel import cluster
from qenv.experiments.parallel.runner import Runner
from tests.experiments.parallel import chores
from tests.experiments.parallel.chores import PATIENCE_SECONDS, task

distributed = pytest.importorskip("distributed")

STUDY = """
scenarios = ["eager-calls"]
policies = ["best-static", "rules.py:restless"]
agents = [{ name = "q-learning", steps = 2000 }]
seeds = 2
jobs = 2000
grid = { tolerant_arrival_rate = 1 }
"""
RULES = """
import numpy as np

def restless(observations):
    return np.random.randint(0, 2, len(observations))
"""


def local_cluster(workers):
    return distributed.LocalCluster(
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        processes=True,
        threads_per_worker=1,
        n_workers=workers,
    )


@pytest.fixture(scope="module")
def two_workers():
    with local_cluster(2) as started, distributed.Client(started, set_as_default=False) as client:
        yield client


@pytest.fixture
def client(two_workers):
    two_workers.wait_for_workers(2, timeout=PATIENCE_SECONDS)
    return two_workers


def test_the_table_is_the_same_on_one_worker_on_two_and_on_dask(client, qenv_cli, tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    (tmp_path / "rules.py").write_text(RULES)
    places = {
        "one": ["--workers", 1],
        "two": ["--workers", 2],
        "dask": ["--scheduler", client.scheduler.address],
    }
    for name, place in places.items():
        result = qenv_cli("sweep", "study.toml", "--out", name, "--json", *place).json
        assert result["tasks"] == {"ran": 7, "reused": 0, "failed": 0}
    assert {row["method"] for row in result["rows"]} == {"exact", "rollout"}
    assert len({row["cost"] for row in result["rows"] if "restless" in row["policy"]}) == 2
    assert len({(tmp_path / name / "results.csv").read_bytes() for name in places}) == 1
    assert sweep("study.toml", "one", client=client).counts["reused"] == 7


def test_learners_run_on_dask_and_one_that_hangs_is_stopped(client):
    def learner(make_env, steps, seed):
        (env := make_env()).reset()
        for _ in range(steps):
            env.step(0)
        return "best-static"

    def hangs(make_env, steps, seed):
        time.sleep(PATIENCE_SECONDS)

    study = {"scenarios": "eager-calls", "budget": 7}
    (row,) = sweep(study | {"agents": learner}, client=client).rows
    assert (row["status"], row["total_steps"]) == ("stable", 7)
    (row,) = sweep(study | {"agents": hangs}, client=client, timeout=1).rows
    assert (row["status"], row["reason"]) == ("failed", "timed out after 1 s")


def test_replications_are_the_same_on_dask(client):
    settings = {"replications": 3, "jobs": 5000, "seed": 4}
    on_dask = replicate("polling-weighted", "gated", client=client, **settings)
    assert on_dask == replicate("polling-weighted", "gated", workers=1, **settings)


def test_blames_only_the_task_that_killed_its_worker(client, tmp_path):
    guilty = task(chores.die_beside_a_neighbour, folder=str(tmp_path))
    neighbour = task(chores.outlive_a_neighbour, folder=str(tmp_path))
    raising = task(chores.end, how="raise")
    later = [task(chores.square, number=number) for number in range(3)]
    finished = Runner(client=client).run([guilty, neighbour, raising, *later])
    assert [failure[:2] for failure in finished.failures] == [
        (guilty.label, "the worker died (or left the cluster)"),
        (raising.label, "SystemExit: enough"),
    ]
    assert finished[neighbour].result == {"survived": True}
    assert [finished[each].result["square"] for each in later] == [0, 1, 4]


def test_gives_up_on_a_cluster_without_workers_or_one_that_has_gone(monkeypatch):
    monkeypatch.setattr(cluster, "NO_WORKER_SECONDS", 0)
    given = [task(chores.square, number=1)]
    with (
        local_cluster(0) as empty,
        distributed.Client(empty, set_as_default=False) as client,
        pytest.raises(InputError, match="has had no worker"),
    ):
        Runner(client=client).run(given)
    with pytest.raises(InputError, match="no longer connected"):
        Runner(client=client).run(given)


@pytest.mark.parametrize("is_listening", [False, True], ids=["refusing", "silent"])
def test_an_unreachable_scheduler_is_bad_input(qenv_cli, tmp_path, monkeypatch, is_listening):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.5)
    (tmp_path / "study.toml").write_text('scenarios = "polling-even"\npolicies = "exhaustive"')
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        if is_listening:
            reserved.listen()
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        outcome = qenv_cli("sweep", "study.toml", "--out", "out", "--scheduler", address)
    assert (outcome.status, outcome.out) == (2, "")
    assert f"scheduler {address}: cannot be reached" in outcome.err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("given", ["", "tcp://", "no port", 8786])
def test_refuses_what_is_no_address_before_it_connects(given):
    with pytest.raises(InputError, match="address"):
        Runner(client=given)


def test_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match="pip install dask distributed"):
        Runner(client="any")
