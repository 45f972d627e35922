from pathlib import Path

import numpy as np
import pytest

from qenv import InputError, NetworkModel, load_scenario
from qenv.scenarios import scenario_to_toml

SAMPLE = Path(__file__).parents[2] / "samples" / "scenario-losses-v2.toml"
POOL = {"system": "network", "arrival_rates": [3, 1.5], "service_rates": [[1, 0.5]], "servers": 4}
TANDEM = {
    "system": "network",
    "arrival_rates": [4, 0.5],
    "service_rates": [[2, 0], [0, 2.5]],
    "routing": [[0, 1], [0, 0]],
    "waiting_rooms": [2, "unlimited"],
}


def test_the_sample_opens_and_is_written_back():
    model = load_scenario(SAMPLE)
    assert model.room_sizes.tolist() == [0, np.inf, 5]
    assert model.classes[2].patience_shape.moment(2) == 1.5
    assert scenario_to_toml(model) == SAMPLE.read_text()
    assert load_scenario(model.to_dict()) == model


def test_a_network_that_uses_no_loss_field_is_written_and_measured_without_them():
    model = load_scenario(POOL, patience_rates=[0, 0], waiting_rooms=[None, np.inf])
    assert model.to_dict()["format_version"] == 1
    assert not {"patience_rates", "waiting_rooms", "loss_costs"} & set(model.to_dict())
    assert model.part_names == ("mean_jobs[0]", "mean_jobs[1]")
    assert "loss_shares" not in model.metrics_from_parts([1, 1])


def test_each_class_that_can_lose_jobs_adds_a_part_to_the_cost():
    model = load_scenario(SAMPLE)
    assert model.part_names[3:] == ("loss_rates[0]", "loss_rates[2]")
    assert model.cost_weights.tolist() == [1, 1, 1, 20, 3]
    weighted = model.with_cost_weights(np.arange(5.0))
    assert (weighted.holding_costs, weighted.loss_costs) == ((0, 1, 2), (3, 0, 4))
    assert model.steady_exponential().patience_shapes[2].is_exponential


def test_only_jobs_that_must_be_served_count_in_the_load():
    assert load_scenario(POOL).is_overloaded
    model = load_scenario(POOL, patience_rates=[1, 0])
    assert (model.load, model.offered_load, model.lossless_classes) == (0.75, 1.5, (1,))
    assert load_scenario(POOL, patience_rates=[1, 0], waiting_rooms=[None, 3]).load == 0
    assert load_scenario(TANDEM).load == pytest.approx(0.5 / 2.5)
    assert "never lost is 1.5" in model.replace(servers=2).describe_overload()


def test_lost_jobs_do_not_flow_on():
    metrics = load_scenario(TANDEM).metrics_from_parts([2.0, 6.0, 2.5])
    assert metrics["loss_shares"] == [2.5 / 4, 0]
    assert metrics["mean_sojourns"] == pytest.approx([2 / 1.5, 6 / 2])
    assert metrics["utilisations"] == pytest.approx([1.5 / 2, 2 / 2.5])
    impatient = load_scenario(TANDEM, patience_rates=[1, 0]).metrics_from_parts([2.0, 6.0, 2.5])
    assert np.isnan(impatient["mean_waits"]).tolist() == [True, False]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"patience_rates": [1]}, "patience_rates: needs 2 entries"),
        ({"patience_rates": [1, -1]}, r"patience_rates\[1\]"),
        ({"patience_rates": [np.inf, 1]}, r"patience_rates\[0\]"),
        ({"patience_shapes": ["exponential", "normal"]}, r"patience_shapes\[1\]"),
        ({"waiting_rooms": [1.5, 0]}, r'waiting_rooms\[0\]: should be "unlimited", or a whole'),
        ({"waiting_rooms": [0, -1]}, r"waiting_rooms\[1\]"),
        ({"waiting_rooms": [True, "none"]}, r"waiting_rooms\[0\].*waiting_rooms\[1\]"),
        ({"waiting_rooms": 3}, "waiting_rooms: should be a list"),
        (
            {"waiting_rooms": [0, 0], "preemptive": True, "servers": 1},
            "waiting_rooms: .*pre-emption",
        ),
        ({"loss_costs": [1, np.nan]}, r"loss_costs\[1\]"),
        ({"loss_costs": [1, 2, 3]}, "loss_costs: needs 2 entries"),
    ],
)
def test_a_bad_value_is_named(fields, message):
    with pytest.raises(InputError, match=message):
        NetworkModel.from_fields(POOL | fields)
