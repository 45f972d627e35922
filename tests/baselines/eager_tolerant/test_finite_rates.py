import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import spsolve

from qenv import load_scenario
from qenv.baselines import eager_tolerant as theory
from qenv.baselines import make_policy
from qenv.baselines.eager_tolerant.matrix_geometric import solve_levels
from qenv.errors import InputError

sub_policies = st.fixed_dictionaries(
    {
        "kind": st.sampled_from(["cd", "lps"]),
        "servers": st.integers(1, 4),
        "admit": st.sampled_from([0.2, 0.6, 1.0]),
        "waiting_room": st.integers(0, 2),
        "balking": st.sampled_from([[1], [1, 0.5]]),
        "patience_rate": st.sampled_from([0, 3]),
    }
)


def truncated_chain(model, table, levels=150):
    """Return the jobs and blocking of a chain written event by event."""
    phases = model.max_eager_jobs + 1
    rates, losses = sparse.dok_array((levels * phases,) * 2), np.zeros(levels * phases)
    for n, m in np.ndindex(levels, phases):
        entry, state = model.sub_policies[table[min(n, len(table) - 1)]], n * phases + m
        used, joining = entry.capacity_used(m), entry.joining_probability(m)
        kept = 0 if model.flush else m
        for rate, target, lost in [
            (model.eager_arrival_rate * joining, state + 1, 0),
            (model.eager_arrival_rate * (1 - joining), state, 1),
            (model.eager_service_rate * used, state - 1, 0),
            (entry.abandonment_rate(m), state - 1, 1),
            (model.tolerant_arrival_rate * (n < levels - 1), (n + 1) * phases + kept, m - kept),
            (model.tolerant_service_rate * (1 - used) * (n > 0), (n - 1) * phases + kept, m - kept),
        ]:
            if rate > 0:
                rates[target, state] += rate
                losses[state] += rate * lost
    balance = (rates - sparse.diags_array(rates.sum(axis=0))).tocsc()
    weights = np.append(1, spsolve(balance[1:, 1:], -balance[1:, [0]].toarray().ravel()))
    jobs = np.average(np.arange(len(weights)) // phases, weights=weights)
    return jobs, np.average(losses, weights=weights) / model.eager_arrival_rate


@given(
    st.lists(sub_policies, min_size=2, max_size=2),
    st.lists(st.integers(0, 1), min_size=1, max_size=4),
    st.booleans(),
)
def test_tables_match_a_truncated_chain(menu, table, flush):
    model = load_scenario("eager-calls", tolerant_arrival_rate=2, sub_policies=menu, flush=flush)
    score = make_policy(model, "table", actions=table).closed_form(model)
    found = [score.metrics[name] for name in model.part_names]
    assert found == pytest.approx(truncated_chain(model, table, levels=50), rel=1e-6)


@given(st.floats(0.05, 1.5), st.integers(1, 8), st.floats(-3, 12), st.sampled_from([0.5, 0.9999]))
def test_the_lps_formula_and_the_level_solve_agree_within_the_error_bound(
    eager_load, servers, speed, load
):
    entry = {"kind": "lps", "servers": servers}
    idle = 1 / sum(eager_load**jobs for jobs in range(servers + 1))
    model = load_scenario(
        "eager-calls",
        tolerant_arrival_rate=8 * load * idle,
        eager_arrival_rate=eager_load * 10**speed,
        eager_service_rate=10**speed,
        sub_policies=[entry],
    )
    score = make_policy(model, "static", action=0).closed_form(model)
    assert abs(model.cost_weights @ solve_levels(model, [0]) - score.cost) <= score.error_bound


def test_a_high_threshold_under_overload_keeps_the_server_full():
    model = load_scenario("eager-overload")
    metrics = make_policy(model, "threshold", level=3000).closed_form(model).metrics
    assert metrics["blocking_probability"] == pytest.approx(1 - (1 - 0.5) / 0.8, rel=1e-10)
    assert 2990 < metrics["mean_tolerant_jobs"] < 3000


@pytest.mark.parametrize("flush", [False, True])
def test_exact_scores_tend_to_the_limit(flush):
    model = load_scenario(
        "eager-calls", eager_arrival_rate=4e8, eager_service_rate=1e9, flush=flush
    )
    policy = make_policy(model, "threshold", level=3, admit=0.4)
    assert policy.closed_form(model).cost == pytest.approx(policy.theory(model).cost, rel=1e-6)


@pytest.mark.parametrize("servers", [1, 5, 2000])
def test_standalone_blocking_matches_the_loss_formulas(servers):
    erlang, offered = 1.0, servers * 1.5 * 0.8
    for count in range(1, servers + 1):
        erlang = offered * erlang / (count + offered * erlang)
    geometric = 1 / sum(1.2**-count for count in range(servers + 1))
    for kind, full in [("cd", erlang), ("lps", geometric)]:
        entry = {"kind": kind, "servers": servers, "admit": 0.8}
        assert theory.standalone_blocking(entry, 15, 10) == pytest.approx(0.2 + 0.8 * full)


@given(sub_policies, st.floats(0, 1))
def test_admit_for_blocking_inverts_standalone_blocking(entry, admit):
    blocking = theory.standalone_blocking(entry | {"admit": admit}, 7, 10)
    assert theory.admit_for_blocking(entry, 7, 10, blocking) == pytest.approx(admit, abs=1e-9)


@given(sub_policies)
def test_effective_service_tends_to_a_slower_exponential(entry):
    speed = 8 * (1 - 0.6 * (1 - theory.standalone_blocking(entry | {"patience_rate": 0}, 6, 10)))
    moments = theory.effective_service_moments(entry | {"patience_rate": 0}, 6e9, 1e10, 8)
    assert (moments.mean, moments.second_moment) == pytest.approx((1 / speed, 2 / speed**2))


@given(st.floats(0.1, 3), st.floats(0, 1), st.integers(1, 8))
def test_the_lower_bound_is_the_queue_of_effective_services(arrival_rate, admit, servers):
    sojourn = theory.lps_static_sojourn(arrival_rate, 8, 10, 20, admit, servers)
    entry = {"kind": "lps", "servers": servers, "admit": admit}
    service = theory.effective_service_moments(entry, 10, 20, 8)
    spare = 1 - arrival_rate * service.mean
    assume(spare > 0)
    assert sojourn.lower == pytest.approx(
        service.mean + arrival_rate * service.second_moment / (2 * spare)
    )
    assert sojourn.lower <= sojourn.exact


def test_an_unstable_lps_queue_has_an_infinite_sojourn():
    assert theory.lps_static_sojourn(4, 8, 50, 10, 1, 5000).exact == math.inf


def test_wrong_sub_policies_and_targets_are_named():
    with pytest.raises(InputError, match=r"sub_policy\.servers: is required"):
        theory.standalone_blocking({"kind": "cd"}, 3, 10)
    with pytest.raises(InputError, match="even when it admits all"):
        theory.admit_for_blocking({"kind": "cd", "servers": 1}, 3, 10, 0.01)
