import ast
import runpy
from pathlib import Path

import numpy as np
import pytest

import qenv.agents
from qenv import load_scenario
from qenv.baselines import evaluate, export_rule, solve
from qenv.baselines.export.imitation import TreePolicy
from qenv.baselines.export.tree import Leaf, fit_tree
from qenv.baselines.policies.decisions import probe_observations
from qenv.errors import InputError, NotApplicableError
from qenv.models.fallback import Fallback
from qenv.scenarios.sets import SETS

SAMPLES = Path(__file__).parents[2] / "samples"
POOL = {
    "system": "network",
    "arrival_rates": [0.8, 0.6],
    "service_rates": [[1, 1]],
    "servers": 2,
    "holding_costs": [1, 4],
    "service_shapes": [{"kind": "deterministic"}] * 2,
}
LOSSY_LINE = {
    "system": "network",
    "arrival_rates": [0.3, 0, 0.3],
    "service_rates": [[1, 0, 1], [0, 1, 1]],
    "routing": [[0, 1, 0], [0, 0, 0], [0, 0, 0]],
    "patience_rates": [1, 0, 1],
}
HOSTILE = [
    'a"""\nraise SystemExit(1)\n"""',
    "b'\\",
    "c\rraise SystemExit(2)\x0c\x00\x1b[31m\u2028\u202e",
    "{x} %s # coding: utf-7 +AAo-raise SystemExit(3) é",
]


@pytest.mark.parametrize(
    "name", ["eager-slow", pytest.param("criss-cross-bl", marks=pytest.mark.slow)]
)
def test_the_file_is_the_rule_that_was_scored(name, tmp_path):
    rule = export_rule(name)
    rule.save(tmp_path / "rule.py")
    assert evaluate(name, f"{tmp_path}/rule.py:act").cost == pytest.approx(rule.score.cost)
    assert rule.score.cost < 1.01 * solve(name).cost
    assert len(rule.cases) <= 16
    assert sum(case["share"] for case in rule.cases) == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("name", SETS["classic"])
def test_every_classic_optimum_fits_in_sixteen_leaves(name):
    assert export_rule(name).gap() < 0.01


def test_a_threshold_comes_back_as_it_went_in_and_is_not_improved():
    rule = export_rule("eager-calls", lambda seen: np.where(seen[:, 0] < 3, 2, 0))
    assert [(case["when"], case["action"]) for case in rule.cases] == [
        ("If tolerant jobs are 0 to 2", 2),
        ("If tolerant jobs are 3 or more", 0),
    ]
    assert rule.gap() == pytest.approx(rule.gap(rule.original_score))
    assert rule.gap() > 0.01


def test_a_rule_names_only_classes_that_have_jobs():
    rule = export_rule("multiclass-two")
    assert rule.policy([[1, 0], [0, 1], [3, 3]]).tolist() == [0, 1, 1]
    assert export_rule("blending").policy([0, 3, 0, 1]).tolist() == [1]


def test_a_dear_mistake_outweighs_a_common_one():
    features, weights = np.arange(4)[:, np.newaxis], np.array([10.0, 10, 10, 1])
    losses = np.array([[0, 1], [1, 0], [0, 1], [100, 0]], float)
    assert fit_tree(features, weights, losses, 1) == [Leaf({}, 1)]
    assert fit_tree(features, weights, losses, 2) == [
        Leaf({0: (-np.inf, 2)}, 0),
        Leaf({0: (3, np.inf)}, 1),
    ]


def test_an_agent_keeps_its_fallback():
    agent = qenv.agents.load(SAMPLES / "agent-v3.npz")
    rule = export_rule(agent.model, agent)
    probes = probe_observations(agent.model, "counts", longest=5000)
    far = probes[agent.uses_fallback(probes)]
    assert len(far) > 100
    assert rule.policy(far).tolist() == agent(far).tolist()
    assert rule.fallback == agent.fallback
    assert agent.fallback in repr(rule)
    assert rule.score.details["fallback_share"] >= 0


@pytest.mark.parametrize(
    "scenario", ["polling-even", "eager-calls", "reentrant-1-6", "blending", POOL, LOSSY_LINE]
)
def test_every_fallback_can_be_written_out(scenario):
    model = load_scenario(scenario)
    probes = probe_observations(model, "counts", longest=50)
    labels = np.zeros((1, *model.action_set.shape), int)
    for index in range(len(model.fallback_policies())):
        fallback = Fallback(index, 3)
        far = probes[fallback.applies(model, probes)]
        rule = TreePolicy(model, [Leaf({}, 0)], labels, fallback)
        assert rule(far).tolist() == fallback.act(model, far).tolist()
        assert not rule(probes[~fallback.applies(model, probes)]).any()


@pytest.mark.slow
def test_a_tree_too_small_to_be_stable_gets_a_fallback_and_an_honest_score():
    rule = export_rule("polling-weighted", leaves=1)
    assert len(rule.cases) == 1
    assert "exhaustive service" in rule.fallback
    assert rule.gap() > 0.5


@pytest.mark.slow
def test_a_pool_with_no_optimum_is_simulated_on_the_same_jobs():
    rule = export_rule(POOL, "c-mu", jobs=20_000)
    assert rule.optimum is rule.gap() is None
    assert any("jobs waiting" in case["when"] for case in rule.cases)
    assert rule.score.cost == pytest.approx(rule.original_score.cost, rel=1e-9)


@pytest.mark.parametrize("names", [HOSTILE[:2], HOSTILE[2:]])
def test_names_stay_text(names, tmp_path):
    plain = load_scenario("polling-weighted")
    model = plain.replace(class_names=names, name=" ".join(HOSTILE[::-1]))
    rule = export_rule(model)
    tree = rule.policy
    for number, source in enumerate(
        [rule.source, TreePolicy(model, tree.leaves, tree.labels, Fallback(0, (9, 8))).source]
    ):
        (file := tmp_path / f"{number}.py").write_text(source, encoding="utf-8")
        module = ast.parse(file.read_bytes())
        kinds = [type(statement).__name__ for statement in module.body]
        assert kinds == ["Expr", "Import", "Assign", "FunctionDef"]
        assert "SystemExit" not in [n.id for n in ast.walk(module) if isinstance(n, ast.Name)]
        found = runpy.run_path(str(file))
        assert found["COUNTS"] == list(model.count_names)
        assert found["act"]([2, 0, 1]) == tree([2, 0, 1])
    assert all(line.isprintable() for line in repr(rule).split("\n"))
    assert not any(line.startswith("raise") for line in repr(rule).split("\n"))


def test_refusals():
    with pytest.raises(NotApplicableError, match="unstable"):
        export_rule("polling-even", "priority")
    with pytest.raises(NotApplicableError, match="does not offer"):
        export_rule("eager-slow", "threshold(level=3, admit=0.4)")
    for leaves in 0, 2.5, 1000:
        with pytest.raises(InputError, match="leaves"):
            export_rule("eager-slow", leaves=leaves)
