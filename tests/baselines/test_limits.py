"""A limit may name its class."""

import pytest

import qenv
from qenv.baselines import solve
from qenv.baselines.scoring.constraints import parse_limit


def named(*names):
    return qenv.load_scenario("multiclass-two", class_names=list(names))


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("sales", "mean_waits[sales]=2"),
        ("sales", {"mean_waits[sales]": 2}),
        ("key accounts", "mean_waits[ 'key accounts' ] <= 2"),
        ("size<=4", "mean_waits[size<=4]=2"),
        ("0", 'mean_waits["0"]=2'),
    ],
)
def test_a_name_stands_for_the_number(name, written):
    model = named("help", name)
    assert parse_limit(model, written) == parse_limit(model, "mean_waits[1]=2")


def test_a_bare_number_is_a_place_even_if_it_is_also_a_name():
    assert parse_limit(named("1", "0"), "mean_jobs[0]=2").part == 0


def test_the_optimum_keeps_a_limit_given_by_name():
    model = qenv.load_scenario("polling-weighted", class_names=["sales", "help"])
    best = solve(model, limit="mean_waits[sales]=0.15")
    assert best.score.metrics["mean_waits"][0] == pytest.approx(0.15, rel=1e-3)


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ("mean_waits[sale]=2", "did you mean 'sales'"),
        ("mean_wait[sales]=2", "unknown metric"),
        ("mean_waits[2]=2", "unknown metric"),
        ("mean_waits[sales]=2=3", "expected one METRIC=VALUE"),
    ],
)
def test_a_wrong_limit_is_named(written, message):
    with pytest.raises(qenv.InputError, match=message):
        parse_limit(named("help", "sales"), written)
