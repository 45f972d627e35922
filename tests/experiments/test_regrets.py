import json

import numpy as np
import pytest

from qenv.experiments import Comparison, compare


def test_given_policies_have_their_costliest_states(tmp_path):
    def coin(seen):
        return np.random.default_rng().integers(2, size=len(seen))

    policies = [lambda seen: np.zeros(len(seen)), coin]
    comparison = compare("multiclass-two", agent=None, policies=policies, jobs=5000)
    first, random, *others = comparison.rows
    worst = first["costliest_states"][0]
    assert (worst["chosen"], worst["best"], min(worst["observation"])) == (0, 1, 1)
    assert 0 < sum(state["regret"] for state in first["costliest_states"]) < first["gap"]
    assert random["costliest_states_reason"]
    assert not any("costliest_states" in row for row in [random, *others])
    assert not comparison.to_frame().columns.str.startswith("costliest_states[").any()
    (tmp_path / "results.json").write_text(json.dumps(comparison.to_dict()))
    assert Comparison.load(tmp_path).rows == comparison.rows


@pytest.mark.slow
def test_a_network_has_them_in_its_rows_and_its_report():
    comparison = compare("criss-cross-bl", agent=None, policies=["max-pressure"])
    (row,) = [row for row in comparison.rows if "costliest_states" in row]
    worst = row["costliest_states"][0]
    assert (worst["observation"], worst["chosen"], worst["best"]) == ([1, 2, 0], [2, 0], [0, 0])
    assert sum(s["regret"] for s in row["costliest_states"]) == pytest.approx(row["gap"], rel=0.15)
    assert "station 0 idles, station 1 serves" in comparison.to_html()
