import numpy as np
import pytest

from qenv import load_scenario
from qenv.baselines import make_policy
from qenv.baselines.policies.adapters import as_policy
from qenv.baselines.scoring.occupancy import find_occupancy
from qenv.experiments.plots.map_figures import Mapped, PolicyMaps
from qenv.experiments.plots.map_layout import cut_planes
from qenv.experiments.plots.map_text import map_as_text

SINGLE_QUEUE = {
    "system": "multiclass",
    "arrival_rates": [1],
    "service_rates": [2],
    "preemptive": True,
}
NO_EAGER_JOBS = load_scenario(
    "eager-calls", sub_policies=[{"kind": "cd", "servers": 1, "admit": 0}]
)


def planes_of(model, occupancy):
    return cut_planes(model, [(occupancy.counts, occupancy.time_shares)])


@pytest.mark.parametrize(
    ("scenario", "name", "is_sampled"),
    [(NO_EAGER_JOBS, "best-static", False), (SINGLE_QUEUE, "fcfs", True)],
)
def test_time_shares_of_a_single_queue_are_geometric(scenario, name, is_sampled):
    model = load_scenario(scenario)
    occupancy = find_occupancy(model, make_policy(model, name))
    (plane,) = planes_of(model, occupancy)
    shares = plane.total(occupancy.counts, occupancy.time_shares)[0]
    assert occupancy.is_sampled == is_sampled
    # An idle spell needs no decision, so the environment counts it with the last job's step.
    assert shares[2:6] == pytest.approx(0.5 ** np.arange(3, 7), rel=0.05 if is_sampled else 1e-5)


def test_slices_show_the_order_of_priority():
    model = load_scenario("multiclass-three")
    policy = make_policy(model, "priority", order=[1, 2, 0])
    occupancy = find_occupancy(model, policy)
    served = {
        p.classes: p.actions(policy, occupancy)[1, 1].argmax() for p in planes_of(model, occupancy)
    }
    assert served == {(0, 1): 1, (0, 2): 2, (1, 2): 1}
    for plane in planes_of(model, occupancy):
        assert plane.total(occupancy.counts, occupancy.time_shares, projected=True).sum() > 0.98


def test_weights_split_a_cell_among_the_classes_that_have_jobs():
    model = load_scenario("multiclass-two")
    policy = as_policy(model, lambda observations: np.tile([-0.5, 0.5], (len(observations), 1)))
    occupancy = find_occupancy(model, policy)
    shares = planes_of(model, occupancy)[0].actions(policy, occupancy)
    assert shares[1, 1] == pytest.approx([0.25, 0.75])
    assert shares[0, 1] == pytest.approx([1, 0])
    assert "*  a mix of actions" in map_as_text(model, policy, occupancy)


def test_a_picture_has_the_colour_of_each_action_and_is_darker_where_time_is_spent():
    model = load_scenario("eager-calls")
    policy = make_policy(model, "threshold", level=3, admit=0.6)
    maps = PolicyMaps(model, [Mapped("rule", policy, find_occupancy(model, policy))])
    image = maps.policy_figure(0).axes[0].images[0].get_array()
    ink = 1 - np.asarray(image[0, :: image.shape[1] // maps.planes[0].shape[1]])
    hues = (ink / ink.sum(axis=1, keepdims=True)).round(6)
    changes = np.flatnonzero(np.diff(hues, axis=0).any(axis=1)) + 1
    assert changes.tolist() == [3, 4]
    assert np.all(np.diff(ink[4:].sum(axis=1)) < 0)
    key = [text.get_text() for text in maps.key_figures()[0].legends[0].texts]
    assert key == ["0: cd 5, admit 0", "4: cd 5, admit 1", "5: cd 5, admit 0.6"]


def test_a_pool_is_mapped_by_the_jobs_in_service():
    model = load_scenario("blending", servers=4, arrival_rates=[1, 0.5])
    rule = make_policy(model, "reserve", order=[0, 1], reserves=[0, 2])
    occupancy = find_occupancy(model, rule)
    panels = map_as_text(model, rule, occupancy).split("\n\n")
    assert panels[1].splitlines()[:5] == [
        "mail in service (waiting: 1 mail)",
        "  3 | 2",
        "  2 | 2 2",
        "  1 | 1 2 2",
        "  0 | 1 1 2 2",
    ]
    assert PolicyMaps(model, [Mapped("reserve", rule, occupancy)]).whole_figure(0, "a pool").axes
