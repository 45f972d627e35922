"""Every case of tests/reference, whose values were computed independently of this code."""

import json
from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import qenv
from qenv.baselines import evaluate, make_policy

SLOW = {"criss-cross-bh-optimal", "criss-cross-ih-optimal", "reentrant-2-6-max-weight"}
SLOW |= {"criss-cross-bh-feed-first", "reentrant-1-6-lbfs"}
CASES = [
    pytest.param(
        path.stem,
        case,
        id=f"{path.stem}:{case['id']}",
        marks=[pytest.mark.slow] * (case["id"] in SLOW),
    )
    for path in sorted((Path(__file__).parents[1] / "reference").glob("*.json"))
    for case in json.loads(path.read_text())
]


def help_above(threshold, counts):
    """The N-model's rule: server 1 helps above the threshold, or if it has nothing else to do."""
    first, second = counts.T
    helps = (first > threshold) | (second == 0) & (first > 1)
    return np.column_stack([np.zeros(len(counts), int), np.where(helps, 0, 1)])


def results_of(package, case):
    if "function" not in case:
        model, parameters = qenv.load_scenario(case["scenario"]), dict(case["policy"])
        if case["id"] == "n-model-threshold-11":
            policy = partial(help_above, parameters["threshold"])
        else:
            policy = make_policy(model, parameters.pop("name"), **parameters)
        # The simulated cases of networks ask for 1e8 events.
        jobs = (
            {"jobs": 21_000_000} if (package, case["method"]) == ("network", "simulation") else {}
        )
        return evaluate(model, policy, method=case["method"], **jobs).to_dict()
    function = getattr(import_module(f"qenv.baselines.{package}"), case["function"])
    result = function(**case["arguments"])
    if isinstance(result, float | bool | np.ndarray):
        (name,) = case["expect"]
        return {name: result}
    return {name: getattr(result, name) for name in case["expect"]}


@pytest.mark.parametrize(("package", "case"), CASES)
def test_reference_case(package, case):
    results = results_of(package, case)
    tolerance = {"rtol": case["tolerance"].get("rel", 0), "atol": case["tolerance"].get("abs", 0)}
    for name, expected in case["expect"].items():
        if isinstance(expected, bool):
            assert results[name] is expected
        else:
            np.testing.assert_allclose(results[name], expected, **tolerance, err_msg=name)


def test_no_case_is_missing():
    assert len(CASES) == 69 + 70 + 64 + 17 + 12
