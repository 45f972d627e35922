import gymnasium
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from qenv import load_scenario
from qenv.baselines import build_mdp, solve
from qenv.baselines.exact import mdp as mdp_module
from qenv.errors import NotApplicableError, TooLargeError
from qenv.systems import find_system

LIGHT = {"arrival_rates": [0.2, 0.15], "service_rates": [1, 2], "holding_costs": [3, 1]}
FIXED = {"service_shapes": [{"kind": "deterministic"}] * 2}
FLEXIBLE = {"service_rates": [[1, 0.5], [0, 1]], "routing": [[0, 0.5], [0, 0]], "preemptive": True}
MODELS = {
    "eager": "eager-calls",
    "eager by events": "eager-slow-events",
    "polling": {"system": "polling", "switch_time": [0.2, 0.4], **LIGHT, **FIXED},
    "multiclass": {"system": "multiclass", **LIGHT, **FIXED},
    "pre-emptive": {"system": "multiclass", "preemptive": True, **LIGHT},
    "network": {"system": "network", **LIGHT, **FLEXIBLE},
}
POOLS = {
    "blending": pytest.param("blending", marks=pytest.mark.slow),
    "two pools": {"system": "network", **LIGHT, **FLEXIBLE, "preemptive": False},
}


def least_cost_by_linear_program(mdp):
    identity, allowed = sparse.eye_array(len(mdp.observations)), mdp.mask.T.ravel()
    balance = sparse.hstack([(identity - moves).T for moves in mdp.transitions], format="csr")
    equations = sparse.vstack([balance[1:], mdp.durations.T.reshape(1, -1)], format="csc")
    result = linprog(
        mdp.costs.T.ravel()[allowed],
        A_eq=equations[:, allowed],
        b_eq=np.append(np.zeros(len(mdp.observations) - 1), 1e4),
    )
    assert result.success
    return result.fun / 1e4


@pytest.mark.parametrize("scenario", (MODELS | POOLS).values(), ids=MODELS | POOLS)
def test_another_solver_finds_the_same_optimum(scenario):
    mdp = build_mdp(scenario)
    shape = len(mdp.observations), len(mdp.actions)
    assert mdp.costs.shape == mdp.durations.shape == mdp.mask.shape == shape
    for moves in mdp.transitions:
        assert moves.min() >= 0
        assert moves.sum(axis=1) == pytest.approx(1, abs=1e-10)
    least = least_cost_by_linear_program(mdp)
    assert least == pytest.approx(mdp.optimum, rel=1e-5)
    assert least == pytest.approx(solve(scenario).cost, rel=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("scenario", MODELS.values(), ids=MODELS)
def test_a_step_is_a_step_of_the_environment(scenario):
    model, mdp, rows = load_scenario(scenario), build_mdp(scenario), 40_000
    state = np.flatnonzero((mdp.observations[:, :2] == 2).all(axis=1))[0]
    envs = gymnasium.make_vec(find_system(model.system).env_id, rows, scenario=model)
    for column, action in list(enumerate(mdp.actions))[:3]:
        envs.reset(seed=column, options={"state": mdp.observations[state]})
        after, rewards, *_, info = envs.step(np.array([action] * rows))
        expected = (mdp.transitions[column] @ mdp.observations)[state]
        assert after.mean(axis=0) == pytest.approx(expected, abs=0.02)
        assert info["duration"].mean() == pytest.approx(mdp.durations[state, column], rel=0.02)
        assert -rewards.mean() == pytest.approx(mdp.costs[state, column], rel=0.08)


def test_refusals(monkeypatch):
    mdp = build_mdp(MODELS["polling"])
    size = len(mdp.observations)
    monkeypatch.setattr(mdp_module, "MAX_TRANSITIONS", sum(p.nnz for p in mdp.transitions) // 2)
    with pytest.raises(TooLargeError, match=rf"{size:,} states, 2 actions and about [\d,]+ trans"):
        build_mdp(MODELS["polling"])
    with pytest.raises(NotApplicableError, match="no optimum is known"):
        build_mdp("eager-daily")
    with pytest.raises(NotApplicableError, match="unstable"):
        build_mdp(load_scenario("multiclass-two", arrival_rates=[9, 9]))
