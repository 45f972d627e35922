"""Each iterative way to solve a policy's equations, against dense linear algebra."""

import numpy as np
import pytest

from qenv import load_scenario
from qenv.baselines import evaluate, make_policy
from qenv.baselines.exact import equations, multigrid
from qenv.baselines.exact.chain import chains_for
from qenv.baselines.exact.equations import Factored, Swept
from qenv.baselines.exact.lattice import NO_LEVEL
from qenv.baselines.exact.policy_chain import PolicyChain
from qenv.baselines.exact.policy_evaluation import estimate_policy
from qenv.polling.model import serve_exhaustively

SHAPES = {"service_shapes": ["deterministic", {"kind": "hyperexponential", "scv": 4}]}
UNEVEN = {"arrival_rates": [8, 0.2], "service_rates": [40, 1], "switch_time": 0.3}


@pytest.mark.parametrize(
    ("way", "name", "fields", "levels"),
    [
        (Swept, "polling-urgent", {}, (14, 12, 16)),
        (Swept, "polling-urgent", SHAPES, (14, 12, 16)),
        (Factored, "multiclass-three", {}, (7, 7, 7, 12)),
        (Factored, "criss-cross-bm", {}, (8, 8, 8, NO_LEVEL, 11)),
    ],
)
def test_iteration_agrees_with_a_dense_solve(monkeypatch, way, name, fields, levels):
    monkeypatch.setattr(multigrid, "_COARSEST", 20)
    chains = chains_for(load_scenario(name, **fields))
    chain, state = chains.build(levels), 1
    probabilities = np.eye(len(chain.durations))[chains.safe_actions(chain.observations)].T
    markov, identity = PolicyChain(chain, probabilities, everywhere=True), np.eye(chain.size)
    moves = np.transpose([markov.expect(column) for column in identity])
    inverse = np.linalg.inv(identity - moves * (1 - identity[state]))
    costs, durations = markov.per_step(chain.accruals.sum(axis=2)), markov.per_step(chain.durations)
    gain = inverse[state] @ costs / (inverse[state] @ durations)

    solver = way(markov, [state])
    found_gain, values = solver.relative_values(costs, durations, (1.0, chain.work.copy()), 0)
    assert found_gain == pytest.approx(gain, rel=1e-6)
    assert values == pytest.approx(inverse @ (costs - gain * durations), abs=1e-6 * values.max())
    assert solver.solve(costs) == pytest.approx(inverse @ costs, rel=1e-6)
    shares = inverse[state] / inverse[state].sum()
    assert solver.shares_of_steps(state) == pytest.approx(shares, abs=1e-8)


def test_a_short_queue_gets_a_short_truncation():
    model = load_scenario("polling-urgent", **UNEVEN)
    policy = make_policy(model, "exhaustive")
    expected, policy.is_stable = policy.closed_form(model).cost, lambda model: None
    estimate = estimate_policy(chains_for(model), policy)
    long, short, _ = estimate.occupation.chain.levels
    assert long > 10 * short
    assert abs(estimate.score(model).cost - expected) <= estimate.error_bound


def test_a_metastable_set_gets_the_weight_that_elimination_gives_it(monkeypatch):
    def hold_back(seen):
        """Once queue 1 reaches 22, which takes about 1e9 events, keep it above that."""
        is_held = (seen[:, 1] >= 22) & (seen[:, 1] < 45)
        return np.where(is_held, seen[:, 2] == 1, serve_exhaustively(seen))

    model = load_scenario("polling-urgent")
    swept = evaluate(model, hold_back, "exact")
    monkeypatch.setattr(equations, "_FEWEST_SWEPT", np.inf)
    assert swept.cost == pytest.approx(evaluate(model, hold_back, "exact").cost, rel=1e-8)
    assert swept.metrics["mean_jobs"][1] > 40


def test_a_policy_that_sweeps_cannot_solve_stays_within_the_limit_of_elimination(monkeypatch):
    model = load_scenario("polling-urgent", arrival_rates=[0.3, 0.5])
    policy = make_policy(model, "priority")
    full = estimate_policy(chains_for(model), policy)
    monkeypatch.setattr(Swept, "suits", lambda chain: False)
    monkeypatch.setattr(equations, "MOST_ELIMINATED", full.occupation.chain.size - 1)
    limited = estimate_policy(chains_for(model), policy)
    assert limited.occupation.chain.size < full.occupation.chain.size
    assert abs(limited.score(model).cost - full.score(model).cost) <= limited.error_bound


def test_extrapolation_meets_the_product_form():
    fields = {
        "arrival_rates": [0.4, 0.3, 0],
        "routing": [[0, 0.5, 0.3], [0, 0.2, 0.4], [0.25, 0, 0]],
    }
    rates = {"service_rates": np.diag([0.7, 0.9, 0.55]).tolist(), "holding_costs": [2, 1, 1.5]}
    model = load_scenario({"system": "network", "preemptive": True, **fields, **rates})
    flows = np.linalg.solve(np.eye(3) - np.transpose(fields["routing"]), fields["arrival_rates"])
    jobs = flows / ([0.7, 0.9, 0.55] - flows)
    policy = make_policy(model, "c-mu")
    estimate = estimate_policy(chains_for(model, policy), policy)
    score, raw = estimate.score(model), estimate.occupation.parts @ model.cost_weights
    assert abs(score.cost - jobs @ model.cost_weights) <= score.error_bound < 4e-4 * score.cost
    assert abs(score.cost - jobs @ model.cost_weights) < abs(raw - jobs @ model.cost_weights)
    assert score.metrics["mean_jobs"] == pytest.approx(jobs, rel=4e-4)
    assert score.metrics["mean_jobs"] @ model.cost_weights == pytest.approx(score.cost)
