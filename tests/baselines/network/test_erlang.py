import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import poisson

from qenv import NetworkModel, NotApplicableError
from qenv.baselines import evaluate, make_policy, network, solve
from qenv.baselines.exact.policy_evaluation import score_on_chain


def pool(arrivals, servers, patience=0, room="unlimited", **fields):
    return NetworkModel(
        arrival_rates=[arrivals],
        service_rates=[[1]],
        servers=servers,
        patience_rates=[patience],
        waiting_rooms=[room],
        **fields,
    )


@pytest.mark.parametrize(
    ("model", "within", "level", "lost"),
    [(pool(9, 10, 0.5), 0.1, 0.629905, 0.067012), (pool(48, 50, 0.5), 1 / 3, 0.943019, 0.030912)],
)
def test_erlang_a_has_its_independent_service_level(model, within, level, lost):
    score = evaluate(model, "fcfs", within=within)
    assert score.details["waits_method"] == "closed form"
    assert score.service_levels + score.metrics["loss_shares"] == pytest.approx(
        [level, lost], abs=1e-6
    )
    assert score.metrics["overall_service_level"] == score.service_levels[0]


@pytest.mark.parametrize("patience", [0, 1e-9, 0.7])
def test_waits_in_a_finite_room_are_those_of_a_matrix_exponential(patience):
    servers, room = 3, 6
    leaving = np.minimum(np.arange(1, 10), servers) + patience * np.maximum(np.arange(-2, 7), 0)
    law = np.cumprod([1, *(4 / leaving)])
    law /= law.sum()
    moving = servers + patience * np.arange(room)
    places = np.diag(moving[1:], -1) - np.diag(moving + patience)
    starting = np.linalg.solve(-places, servers * np.eye(room)[0])

    def started_by(time):
        return law[:servers].sum() + law[servers:-1] @ (starting - expm(places * time) @ starting)

    score = evaluate(pool(4, servers, patience, room), "fcfs", within=0.4, percentiles=[5, 90])
    served = 1 - score.metrics["loss_shares"][0]
    assert (score.service_levels[0], served) == pytest.approx((started_by(0.4), started_by(1e3)))
    assert started_by(score.wait_percentiles["90"][0]) == pytest.approx(0.9 * served)
    wait = law[servers:-1] @ np.linalg.solve(-places, starting) / served
    assert score.metrics["mean_waits"] == pytest.approx([wait])


@pytest.mark.parametrize("arrivals", [9_900, 30_000])
def test_with_patience_as_long_as_service_ten_thousand_servers_hold_a_poisson_count(arrivals):
    best = solve(pool(arrivals, 10_000, 1, loss_costs=[2]))
    waiting = poisson.sf(np.arange(10_000, 40_000), arrivals).sum()
    assert best.cost == pytest.approx(arrivals + 2 * waiting, rel=1e-9)


def test_erlang_b_holds_for_any_shape():
    model = pool(9_950, 10_000, room=0, service_shapes=["deterministic"])
    lost = poisson.pmf(10_000, 9_950) / poisson.cdf(10_000, 9_950)
    score = evaluate(model, "fcfs", "theory", within=0, percentiles=[99])
    assert [*score.metrics["loss_shares"], network.erlang_b(10_000, 9_950)] == pytest.approx(
        [lost] * 2
    )
    assert (score.service_levels, score.wait_percentiles) == (
        pytest.approx([1 - lost]),
        {"99": [0]},
    )


def test_the_formula_and_the_chain_agree_on_a_pool_with_pre_emption():
    model = pool(4, 1, 0.5).replace(service_rates=[[1]] * 3, servers=1, preemptive=True)
    rule = make_policy(model, "c-mu")
    formula, on_chain = rule.closed_form(model).metrics, score_on_chain(model, rule).metrics
    for name in "mean_jobs", "utilisations", "loss_shares":
        assert on_chain[name] == pytest.approx(formula[name], rel=2e-4)


def test_formulas_for_lossless_networks_refuse_one_that_loses_jobs():
    for formula in network.lower_bound, network.jackson_jobs:
        with pytest.raises(NotApplicableError, match="no job is lost"):
            formula("blending")
    with pytest.raises(NotApplicableError, match="only one class"):
        evaluate("blending", "c-mu", "theory")
