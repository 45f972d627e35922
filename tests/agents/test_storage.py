import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import qenv
from qenv import InputError
from qenv.agents import load
from qenv.agents.common.approximators import Table
from qenv.baselines import evaluate, solve
from qenv.baselines.policies.decisions import decide, probe_observations
from qenv.errors import QenvError
from qenv.models.fallback import Fallback
from tests.agents.handmade import MULTICLASS, make_agent, one_of_each_kind

SAMPLE = Path(__file__).parent.parent / "samples" / "agent-v1.npz"
AGENTS = one_of_each_kind()


def answers(agent):
    return decide(agent.model, agent, probe_observations(agent.model, "counts")).values


def edited_sample(folder, header_fields=None, **replaced):
    with np.load(SAMPLE) as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].tobytes()) | (header_fields or {})
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez(folder / "edited.npz", **arrays | replaced)
    return folder / "edited.npz"


@pytest.mark.parametrize("kind", AGENTS)
def test_a_saved_agent_comes_back_the_same(kind, tmp_path):
    agent, path = AGENTS[kind], tmp_path / "new" / "agent"
    agent.save(path)
    assert list(path.parent.iterdir()) == [path]
    loaded = load(path)
    np.testing.assert_array_equal(answers(loaded), answers(agent))
    for field in ("name", "seed", "steps", "total_steps", "fallback", "randomises", "warning"):
        assert getattr(loaded, field) == getattr(agent, field)
    assert loaded.actions == agent.actions
    assert loaded.model.to_dict() == agent.model.to_dict()


def test_the_sample_of_version_one_still_plays_well():
    agent = load(SAMPLE)
    assert (agent.name, agent.model.name, agent.checkpoints) == ("ppo", "polling-weighted", ())
    assert (agent.warning, agent.total_steps, agent.guard) == (None, None, Fallback(0, 47))
    assert evaluate(agent.model, agent, "exact").cost < 1.005 * solve(agent.model).cost


def test_the_sample_of_version_two_keeps_its_warning_and_its_levels():
    agent = load(SAMPLE.with_name("agent-v2.npz"))
    assert agent.warning.endswith('more than the rule "exhaustive service" in its final check')
    assert agent.uses_fallback([[199, 19, 0], [200, 0, 0], [0, 20, 0]]).tolist() == [0, 1, 1]
    assert "queue 0 holds at least 200 jobs or queue 1 holds at least 20 jobs" in agent.fallback
    assert agent.total_steps is None


def test_the_sample_of_version_three_keeps_all_its_steps():
    agent = load(SAMPLE.with_name("agent-v3.npz"))
    assert (agent.steps, agent.total_steps) == (8192, 1_303_040)


def test_a_score_discloses_the_fallback_and_its_share_of_the_time():
    # With no eager jobs admitted this is an M/M/1 queue at load 1/2, so P(3 or more) is 1/8.
    menu = [{"kind": "cd", "servers": 5, "admit": 0}] * 2
    model = qenv.load_scenario("eager-calls", sub_policies=menu)
    agent = make_agent(model, Table(np.zeros((1, 1), int)), Fallback(1, 3))
    details = evaluate(model, agent).details
    assert details["fallback"] == agent.fallback
    assert details["fallback_share"] == pytest.approx(1 / 8, rel=1e-3)


def test_loading_and_acting_need_no_torch():
    code = f"""
import sys, qenv.agents
qenv.agents.load({str(SAMPLE)!r})([1, 2, 0])
assert not {{"torch", "stable_baselines3", "numba"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("header", "arrays", "message"),
    [
        ({"format_version": 4}, {}, "format version 4"),
        ({"fallback": {"rule": 0, "level": [1, 2, 3]}}, {}, "one for each queue"),
        ({"seed": "zero"}, {}, "seed"),
        ({"scenario": {"system": "polling"}}, {}, "arrival_rates"),
        ({"scenario": MULTICLASS.to_dict(), "fallback": None}, {}, "do not fit"),
        ({"fallback": {"rule": 4, "level": 40}}, {}, "no fallback rule 4"),
        ({"policy": {"kind": "table"}}, {"actions": np.full((2, 2, 2), 2)}, "table"),
        ({}, {"header": np.zeros(3)}, "not JSON"),
        ({}, {"bias_1": np.array([0, np.nan])}, "bias_1"),
        ({}, {"weights_0": np.zeros((2, 2))}, "weights_0"),
        ({}, {"bias_1": np.array([None, None])}, "pickle"),
    ],
)
def test_wrong_contents_are_named(header, arrays, message, tmp_path):
    with pytest.raises(InputError, match=rf"edited\.npz: .*{message}"):
        load(edited_sample(tmp_path, header, **arrays))


def test_other_files_are_refused_by_name(tmp_path):
    (tmp_path / "notes.txt").write_text("no agent")
    np.savez(tmp_path / "arrays.npz", numbers=np.zeros(3))
    for name in ("notes.txt", "arrays.npz", "missing.npz", ""):
        with pytest.raises(InputError, match=name or tmp_path.name):
            load(tmp_path / name)
    with pytest.raises(InputError, match=r"agent-v1\.npz: .*polling"):
        evaluate(MULTICLASS, load(SAMPLE))


def test_a_cut_or_altered_file_is_refused_or_unharmed(tmp_path):
    content, path, refused = SAMPLE.read_bytes(), tmp_path / "agent.npz", 0
    expected, places = answers(load(SAMPLE)), range(0, SAMPLE.stat().st_size, 13)
    for place in places:
        altered = content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :]
        for damaged in (altered, content[:place]):
            path.write_bytes(damaged)
            try:
                np.testing.assert_array_equal(answers(load(path)), expected)
            except QenvError:
                refused += 1
    assert refused > 1.8 * len(places)
