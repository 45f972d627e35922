import numpy as np
import pytest

from qenv import InputError, NetworkModel, list_scenarios, load_scenario

LOADS = {"il": 0.3, "bl": 0.3, "im": 0.6, "bm": 0.6, "model": 0.95, "stolyar": 0.7, "kumar": 0.7}


@pytest.mark.parametrize("name", list_scenarios("networks"))
def test_the_benchmarks_have_their_published_loads(name):
    assert load_scenario(name).load == pytest.approx(LOADS.get(name.rpartition("-")[2], 0.9))


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_the_load_of_flexible_pools_is_the_same_in_any_unit(unit):
    # Both pools end up equally busy when the second takes 0.6 of class 0's flow of 3.
    rates = np.array([[1, 0], [0.5, 1]]) * unit
    model = NetworkModel(
        arrival_rates=[3 * unit, 1.2 * unit], service_rates=rates.tolist(), servers=3
    )
    assert model.load == pytest.approx(0.8)


def test_throughputs_solve_the_traffic_equations():
    model = load_scenario("criss-cross-bm", routing=[[0, 1, 0], [0.5, 0, 0], [0, 0, 0]])
    assert model.throughputs == pytest.approx([1.2, 1.2, 0.6])
    assert model.is_overloaded


@pytest.mark.parametrize(
    "row",
    [
        np.float32([0, 0.2, 0.8]),
        np.float32([0, 0.2, 0.8]).tolist(),
        [1 - 0.9 - 0.1, 0.2, 0.8],
        [np.float32(1) - np.float32(0.6) - np.float32(0.4), 0.2, 0.8],
    ],
)
def test_a_routing_row_may_be_off_by_rounding(row):
    model = load_scenario("criss-cross-bm", routing=[row, [0, 0, 0], [0, 0, 0]])
    assert model.routing[0] == pytest.approx([0, 0.2, 0.8], rel=1e-7, abs=0)
    assert sum(model.routing[0]) == pytest.approx(1, abs=1e-15)
    assert load_scenario(model.to_dict()) == model


def test_a_rate_or_a_cost_may_be_a_remainder():
    shares = [0.9, 0.1, 1 - 0.9 - 0.1]
    rates = [np.array(shares) * 1e6, [1, 1, 1]]
    fields = {"arrival_rates": shares, "holding_costs": shares, "service_rates": rates}
    model = load_scenario("criss-cross-bm", **fields)
    assert model.arrival_rates[2] == model.holding_costs[2] == model.service_rates[0][2] == 0


@pytest.mark.parametrize(
    "servers", [14, 14.0, "14", "14.0", 0.14 * 100, np.float32(14), np.array(14), np.full(2, 14.0)]
)
def test_one_number_gives_every_station_its_servers(servers):
    assert load_scenario("criss-cross-bm", servers=servers, preemptive=False).servers == (14, 14)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"arrival_rates": [0, 0, 0]}, "needs a rate above 0"),
        ({"arrival_rates": [1] * 65}, "at most 64"),
        ({"service_rates": [[1, 1, 1]] * 33}, "at most 32"),
        ({"service_rates": [[1, 0, 1], [1, 0, 0]]}, "no station serves class 1"),
        ({"service_rates": [[1, 1, 1], [0, 0, 0]]}, r"service_rates\[1\]: serves no class"),
        ({"service_rates": [[1, 1, 1], [1, 1]]}, r"service_rates\[1\]: needs 3 entries"),
        ({"service_rates": [1, 1, 1]}, r"service_rates\[0\]: should be a list"),
        ({"routing": [[0, 1, 0], [1, 0, 0], [0, 0, 0]]}, r"classes \[0, 1\] never leave"),
        ({"routing": [[0.1, 0.2, 0.7]] * 3}, "traps jobs"),
        ({"routing": [[0, 0.7, 0.7], [0, 0, 0], [0, 0, 0]]}, r"routing\[0\]: sums to 1.4"),
        ({"routing": [[0, 0, 0]]}, "a row for each of the 3 classes"),
        ({"servers": [2, 1]}, "write a pool as repeated rows"),
        ({"routing": [[0, 0.2, 0.80001], [0, 0, 0], [0, 0, 0]]}, "sums to 1.00001"),
        (
            {"routing": [[-1e-5, 1, 0], [0, 0, 0], [0, 0, 0]]},
            r"routing\[0\]\[0\]: should be greater",
        ),
        ({"arrival_rates": [1, 0, -1e-12]}, r"arrival_rates\[2\]: should be greater"),
        ({"servers": 1.5}, "servers: should be a valid integer, [^;]*$"),
        ({"servers": "many"}, "servers: should be a valid integer"),
        ({"servers": True}, "servers: should be a number"),
        ({"servers": 0}, "servers: should be greater than or equal to 1, got 0$"),
        ({"servers": 2, "service_rates": 3}, "service_rates: should be a list, got 3$"),
        ({"servers": [1]}, "servers: needs 2 entries"),
        ({"servers": [0, 1]}, r"servers\[0\]"),
        ({"servers": [10_000, 1], "preemptive": False}, "at most 10,000 in all"),
        ({"holding_costs": [1, 1]}, "holding_costs: needs 3 entries"),
    ],
)
def test_a_wrong_network_is_refused_with_the_cause(fields, message):
    with pytest.raises(InputError, match=message):
        load_scenario("criss-cross-bm", **fields)
