"""Agents built by hand, whose behaviour is known without training."""

import numpy as np

import qenv
from qenv.agents import Agent
from qenv.agents.common.approximators import Network, Table
from qenv.models.fallback import Fallback

POLLING = qenv.load_scenario("polling-weighted")
MULTICLASS = qenv.load_scenario("multiclass-three")


def make_agent(model, learned, guard=None, warning=None):
    training = {"name": "handmade", "seed": 3, "steps": 7, "total_steps": 9}
    return Agent(model, learned, **training, guard=guard, warning=warning)


def constant_network(preferences, **options):
    """Return a network that gives the same outputs at any three raw counts."""
    layer = np.zeros((len(preferences), 3)), np.array(preferences, float)
    return Network((layer,), features="raw", **options)


def random_network(widths, **options):
    generator = np.random.default_rng(0)
    shapes = zip(widths[1:], widths, strict=False)
    layers = [(generator.normal(size=shape), generator.normal(size=shape[0])) for shape in shapes]
    return Network(tuple(layers), **options)


def one_of_each_kind():
    table = Table(np.random.default_rng(0).integers(2, size=(4, 5, 2)))
    stochastic = random_network([42, 8, 2], features="ramps", output="sampled")
    weights = random_network([3, 8, 3], activation="relu", features="raw", output="weights")
    daily = qenv.load_scenario("eager-daily")
    return {
        "table": make_agent(POLLING, table, Fallback(0, (6, 9)), "it was made by hand"),
        "greedy": make_agent(MULTICLASS, random_network([6, 8, 8, 3], masked=True)),
        "stochastic": make_agent(POLLING, stochastic, Fallback(0, 6)),
        "weights": make_agent(MULTICLASS, weights),
        "phase": make_agent(daily, random_network([36, 3], features="ramps-phase"), Fallback(1, 4)),
    }
