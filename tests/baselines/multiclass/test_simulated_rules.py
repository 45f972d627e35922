import numpy as np
import pytest

from qenv.baselines import evaluate, make_policy, multiclass
from tests.baselines.multiclass.systems import ERLANG, queue

MIX = {"orders": [[0, 1, 2], [2, 1, 0]], "probabilities": [0.3, 0.7]}


@pytest.mark.parametrize(
    ("preemptive", "name", "parameters"),
    [
        (False, "fcfs", {}),
        (True, "fcfs", {}),
        (False, "delay-priority", {"rates": [1, 8, 3]}),
        (False, "priority-mix", MIX),
        (True, "priority-mix", MIX),
        (False, "relative-priority", {"weights": [1, 8, 3]}),
        (True, "dps", {"weights": [1, 8, 3]}),
    ],
)
def test_a_policy_run_in_the_simulator_has_the_waits_of_its_formula(preemptive, name, parameters):
    shapes = [ERLANG, "exponential", ERLANG]
    model = queue(0.6, (1, 1, 1), (2, 1, 0.7), preemptive=preemptive, service_shapes=shapes)
    policy = make_policy(model, name, **parameters)
    exact = np.array(evaluate(model, policy, method="exact").metrics["mean_waits"])
    simulated = evaluate(model, policy, method="simulation", jobs=400_000, seed=1)
    half_widths = np.array(simulated.intervals["mean_waits"])
    assert np.all(half_widths < 0.05 * exact)
    assert np.all(abs(simulated.metrics["mean_waits"] - exact) < 2 * half_widths)


def test_alternating_priority_obeys_the_conservation_law():
    model = queue(0.6, (2, 1), (1, 1))
    score = evaluate(model, make_policy(model, "alternating-priority"), jobs=400_000, seed=1)
    assert score.method == "simulation"
    conserved = multiclass.alternating_limits(model).conserved
    assert model.mean_arrival_rates @ score.metrics["mean_waits"] == pytest.approx(
        conserved, rel=0.04
    )
