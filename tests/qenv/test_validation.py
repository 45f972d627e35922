import math

import numpy as np
import pytest

from qenv import InputError, load_scenario

POLLING, EAGER, MULTICLASS = "polling-even", "eager-calls", "multiclass-two"


@pytest.mark.parametrize(
    ("scenario", "fields", "message"),
    [
        (POLLING, {"system": "poling"}, "unknown system 'poling'; did you mean 'polling'?"),
        (POLLING, {"arival_rates": [1, 1]}, "did you mean 'arrival_rates'"),
        (POLLING, {"arrival_rates": [1, -2]}, "arrival_rates[1]: should be greater than 0, got -2"),
        (POLLING, {"arrival_rates": [1, math.nan]}, "arrival_rates[1]: should be a finite number"),
        (POLLING, {"arrival_rates": [1, True]}, "arrival_rates[1]: should be a number, not True"),
        (POLLING, {"arrival_rates": 3}, "arrival_rates: should be a list, got 3"),
        (POLLING, {"arrival_rates": [1, 1, 1]}, "arrival_rates: should have at most 2 items"),
        (POLLING, {"service_rates": [1]}, "service_rates: needs 2 entries"),
        (POLLING, {"switch_time": 0}, "switch_time: must be above 0"),
        (POLLING, {"switch_time": [1, -1]}, "switch_time[1]: should be greater than or equal to 0"),
        (POLLING, {"switch_time": [1, 2, 3]}, "switch_time: should be one number or a pair"),
        (POLLING, {"class_names": ["a", "a"]}, "class_names: needs 2 different names"),
        (POLLING, {"cycle": {"durations": [1, 1], "factors": [1]}}, "2 durations but 1 factors"),
        (POLLING, {"cycle": {"durations": [1], "factors": [0]}}, "cycle: needs a factor above"),
        (POLLING, {"cycle": {"durations": [1]}}, "cycle.factors: is required"),
        (MULTICLASS, {"arrival_rates": [1] * 17}, "arrival_rates: should have at most 16 items"),
        (MULTICLASS, {"service_rates": [1, 1e40]}, "service_rates[1]: should be less than"),
        (MULTICLASS, {"holding_costs": [-1] * 7}, "; and 2 more"),
        (EAGER, {"sub_policies": []}, "sub_policies: should have at least 1 item"),
        (EAGER, {"sub_policies": [{"kind": "cd"}]}, "sub_policies[0].servers: is required"),
        (EAGER, {"sub_policies": [{"kind": "cd", "servers": 1.5}]}, "servers: should be a valid"),
        (EAGER, {"sub_policies": [{"kind": "cd", "servers": 1, "admit": 2}]}, "[0].admit: should"),
        (EAGER, {"sub_policies": [{"kind": "cd", "server": 1}]}, "did you mean 'servers'"),
        (EAGER, {"decide_at": "never"}, "decide_at: should be 'tolerant-change' or 'every-event'"),
    ],
)
def test_a_wrong_field_is_named(scenario, fields, message):
    with pytest.raises(InputError) as caught:
        load_scenario(scenario, **fields)
    assert message in str(caught.value)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ("exponental", "did you mean 'exponential'"),
        (2, "should be the name of a shape, or a table with a kind, got 2"),
        ("erlang", "switch_shape.phases: is required"),
        ({"kind": "erlang", "phases": 0}, "phases: should be greater than or equal to 1"),
        ({"kind": "gamma", "cv": 2}, "did you mean 'scv'"),
        ({"kind": "hyperexponential", "scv": 0.5}, "scv: should be greater than or equal to 1"),
        ({"kind": "pareto", "index": 1}, "index: should be greater than 1"),
        ({"kind": "empirical", "values": [0, 0]}, "positive, finite mean"),
        ({"kind": "empirical", "values": [1, -1]}, "values[1]: should be greater than or equal"),
    ],
)
def test_a_wrong_shape_is_named(shape, message):
    with pytest.raises(InputError, match="switch_shape") as caught:
        load_scenario(POLLING, switch_shape=shape)
    assert message in str(caught.value)


def test_every_missing_field_is_named_at_once():
    with pytest.raises(InputError) as caught:
        load_scenario({"system": "polling", "service_rates": [1, 1]})
    assert str(caught.value) == "arrival_rates: is required; switch_time: is required"


def test_probabilities_and_counts_may_be_off_by_rounding():
    entry = {
        "kind": "cd",
        "servers": 0.07 * 100,
        "admit": 0.1 * 3 / 0.3,
        "balking": [1 - 0.9 - 0.1],
    }
    (loaded,) = load_scenario(EAGER, sub_policies=[entry]).sub_policies
    assert (loaded.servers, loaded.admit, loaded.balking) == (7, 1, (0,))
    actions = load_scenario("multiclass-three").action_set
    assert actions.check_probabilities([[0.9, 0.1, 1 - 0.9 - 0.1]], 1).tolist() == [[0.9, 0.1, 0]]


def test_numpy_scalars_of_any_kind_are_numbers():
    model = load_scenario(EAGER, holding_cost=np.array(0.5), blocking_cost=np.float16(2))
    assert model.cost_weights.tolist() == [0.5, 2]
