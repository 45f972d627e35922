import json
import multiprocessing
import os
import shutil
import socket
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from multiprocessing.connection import Connection
from pathlib import Path

import psutil
import pytest

from qenv.baselines import evaluate
from qenv.errors import InputError
from qenv.experiments import suite, sweep
from qenv.experiments.parallel import pool, tasks
from qenv.experiments.parallel.runner import Runner
from qenv.experiments.parallel.store import Store, read_result
from qenv.experiments.results.provenance import code_digest
from tests.experiments.parallel import chores
from tests.experiments.parallel.chores import task

SAMPLES = Path(__file__).parents[2] / "samples"


def test_runs_equal_tasks_once_on_other_processes_of_one_thread(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    given = [task(chores.describe_process, number=number) for number in (0, 1, 1, 2)]
    progress = []
    finished = Runner(2, progress=lambda *step: progress.append(step)).run(given)
    results = [finished[each].result for each in given]
    assert len({result["pid"] for result in results} - {os.getpid()}) == 2
    assert {count for result in results for count in result["threads"]} == {1}
    assert progress == [(0, 3), (1, 3), (2, 3), (3, 3)]
    assert os.environ["OPENBLAS_NUM_THREADS"] == "2"
    assert multiprocessing.active_children() == []


def test_blames_only_the_task_that_killed_its_worker(tmp_path):
    guilty = task(chores.die_beside_a_neighbour, folder=str(tmp_path))
    neighbour = task(chores.outlive_a_neighbour, folder=str(tmp_path))
    later = [task(chores.square, number=number) for number in range(3)]
    finished = Runner(2).run([guilty, neighbour, *later])
    assert finished.failures == ((guilty.label, "the worker died (exit status 3)", None),)
    assert finished[neighbour].result == {"survived": True}
    assert [finished[each].result["square"] for each in later] == [0, 1, 4]


def test_goes_on_after_any_ending_and_retries_only_failures(tmp_path):
    store, note = Store(tmp_path / "store"), tmp_path / "note.txt"
    endings = [task(chores.end, how=how) for how in ("kill", "raise")]
    given = [task(chores.read, path=str(note)), task(chores.square, number=3)]
    first = Runner(1).run([*endings, *given], store)
    killed, raised, missing = first.failures
    assert "signal 9" in killed.error
    assert raised.error == "SystemExit: enough"
    assert missing.error.startswith("FileNotFoundError")
    assert "in read" in missing.traceback
    note.write_text("here now")
    second = Runner(1).run(given, store)
    assert second.counts == {"ran": 1, "reused": 1, "failed": 0}
    assert second[given[0]].result == {"text": "here now"}
    assert second[given[1]].result == first[given[1]].result == {"square": 9, "pair": [3, 3]}


def test_a_task_may_start_a_process_which_ends_with_the_run():
    given = task(chores.leave_a_process_behind)
    result = Runner(1).run([given])[given].result
    assert result["start_method"] == multiprocessing.get_start_method()
    with suppress(psutil.NoSuchProcess):
        child = psutil.Process(result["pid"])
        chores.wait_until(lambda: child.status() == psutil.STATUS_ZOMBIE)


def test_a_policy_that_starts_a_process_is_scored_in_a_suite():
    def threshold(observations):
        child = multiprocessing.Process(target=int)
        child.start()
        child.join()
        return 4 * (observations[:, 0] < 5)

    (row,) = suite(policy=threshold, scenarios=["eager-calls"], workers=1).rows
    plain = evaluate("eager-calls", lambda observations: 4 * (observations[:, 0] < 5))
    assert row["cost"] == pytest.approx(plain.cost)


def test_survives_the_pipes_of_windows(monkeypatch):
    """There a dead worker's pipe raises when polled, and only so many can be waited on."""
    poll, wait = Connection.poll, pool.wait

    def poll_or_raise(pipe, timeout=0):
        with socket.socket(fileno=os.dup(pipe.fileno())) as end:
            if poll(pipe, timeout) and not end.recv(1, socket.MSG_PEEK):
                raise BrokenPipeError
        return poll(pipe)

    def wait_on_one(pipes, timeout):
        assert len(pipes) == 1
        return wait(pipes, timeout)

    monkeypatch.setattr(Connection, "poll", poll_or_raise)
    monkeypatch.setattr(pool, "wait", wait_on_one)
    monkeypatch.setattr(pool, "_MOST_HANDLES", 1)
    guilty, later = task(chores.end, how="exit"), task(chores.square, number=3)
    finished = Runner(2).run([later, guilty])
    assert finished.failures == ((guilty.label, "the worker died (exit status 3)", None),)
    assert finished[later].result["square"] == 9


def test_warms_up_once_before_any_task_and_not_for_stored_ones(tmp_path):
    store, log = Store(tmp_path / "store"), str(tmp_path / "log")
    given = [task(chores.read, path=log), task(chores.square, number=1)]
    given = [replace(each, warm_ups=((chores.append, log, "warm"),)) for each in given]
    assert Runner(1).run(given, store)[given[0]].result == {"text": "warm"}
    assert Runner(1).run(given, store).counts["reused"] == 2
    assert Path(log).read_text() == "warm"


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: content[: len(content) // 2],
        lambda content: b"",
        lambda content: b"\xff\x00" + content,
        lambda content: b"[]",
        lambda content: content.replace(b"49", b"48"),
        lambda content: content.replace(b'"format_version": 1', b'"format_version": 2'),
    ],
)
def test_a_damaged_result_counts_as_missing(tmp_path, damage):
    store, given = Store(tmp_path), task(chores.square, number=7)
    store.save(given, {"square": 49})
    assert store.load(given) == {"square": 49}
    (file,) = tmp_path.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert store.load(given) is None


def test_a_result_under_another_name_counts_as_missing(tmp_path):
    store, given, other = Store(tmp_path), *(task(chores.square, number=n) for n in (7, 8))
    store.save(given, {"square": 49})
    (tmp_path / f"{given.key}.json").rename(tmp_path / f"{other.key}.json")
    assert store.load(other) is None


def test_other_code_has_other_keys_and_cannot_serve_as_a_worker(monkeypatch):
    ours = task(chores.square, number=1)
    key, packed = ours.key, ours.pack()
    monkeypatch.setattr(tasks, "code_digest", lambda: "edited")
    assert task(chores.square, number=1).key != key
    assert "(code edited), but this run has" in tasks.perform(packed).error


def test_an_edit_to_any_of_the_four_folders_changes_the_code(tmp_path, monkeypatch):
    digests = {code_digest()}
    for package in "qenv", "qenv.baselines", "qenv.agents", "qenv.experiments":
        module = import_module(package)
        links = shutil.ignore_patterns("__pycache__", "baselines", "agents", "experiments")
        copy = shutil.copytree(module.__path__[0], tmp_path / package, ignore=links)
        monkeypatch.setattr(module, "__path__", [str(copy)])
        assert code_digest.__wrapped__() in digests
        chores.append(copy / "__init__.py", "# Edited.")
        digests.add(code_digest.__wrapped__())
    assert len(digests) == 5


def test_a_store_of_the_first_release_is_kept_and_not_reused(tmp_path):
    sample = SAMPLES / "stored-result-v1.json"
    old = tmp_path / "store" / f"{tasks.digest(json.loads(sample.read_text())['inputs'])}.json"
    old.parent.mkdir()
    shutil.copy(sample, old)
    result = sweep({"scenarios": "polling-weighted", "policies": "exhaustive"}, tmp_path, workers=1)
    assert (result.counts["reused"], old.read_bytes()) == (0, sample.read_bytes())


def test_reads_the_sample_result():
    sample = SAMPLES / "stored-result-v1.json"
    key = tasks.digest(json.loads(sample.read_text())["inputs"])
    assert read_result(sample, key)["row"]["cost"] == pytest.approx(11.08, abs=0.01)


def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "from qenv.experiments import sweep\n"
        "print('started')\n"
        "study = {'scenarios': 'multiclass-two', 'policies': 'c-mu'}\n"
        "print(sweep(study, workers=1).rows[0]['status'])\n"
    )
    ended = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert ended.stdout.split() == ["started", "stable"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"workers": 0}, "whole number from 1"),
        ({"workers": 10_000}, "at most 256"),
        ({"workers": 2, "client": object()}, "not both"),
    ],
)
def test_refuses_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        Runner(**settings)
