"""Costs that papers have published for the benchmark networks."""

import tomllib
from functools import cache
from pathlib import Path
from typing import Any

from qenv.baselines.policies.catalog import PublishedCost
from qenv.models.base import Model
from qenv.scenarios import Scenario, load_scenario

_LABELS = {"name", "description", "class_names", "trace_options"}


def published_costs(scenario: Scenario) -> tuple[PublishedCost, ...]:
    """Return what papers report for this network: nothing, unless it is a built-in one unchanged.

    Args:
        scenario: A built-in name, a file, a mapping or a model.

    Examples:
        >>> published_costs("criss-cross-bh")[0].cost
        15.228
    """
    fields, data = _fields(load_scenario(scenario)), _read()
    for name, costs in data["costs"].items():
        if _fields(load_scenario(name)) == fields:
            return tuple(PublishedCost(**each | data["sources"][each["source"]]) for each in costs)
    return ()


def _fields(model: Model) -> dict[str, Any]:
    return model.model_dump(exclude=_LABELS)


@cache
def _read() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
