"""Scenarios: models by built-in name, from a file, or from a mapping."""

import json
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qenv.errors import InputError, describe_unknown
from qenv.model import SCENARIO_FORMAT_VERSION, Model
from qenv.systems import SYSTEMS, find_system

Scenario = str | os.PathLike[str] | Mapping[str, Any] | Model

_BUILT_IN = Path(__file__).parent


def list_scenarios() -> list[str]:
    """Return the names of the built-in scenarios."""
    return sorted(path.stem for path in _BUILT_IN.glob("*.toml"))


def load_scenario(scenario: Scenario, /, **overrides: Any) -> Model:
    """Return the model for a built-in name, a TOML or JSON file, a mapping or a model.

    Keywords replace fields:

    >>> load_scenario("polling-weighted", switch_time=0.2).switch_times
    (0.2, 0.2)
    """
    if isinstance(scenario, Model):
        return scenario.replace(**overrides) if overrides else scenario
    if isinstance(scenario, Mapping):
        return _build_model({**scenario, **overrides})
    path = _find_file(scenario)
    try:
        text = path.read_text()
        fields = json.loads(text) if path.suffix == ".json" else tomllib.loads(text)
        return _build_model({"name": path.stem, **fields, **overrides})
    except InputError as error:
        raise InputError(f"{scenario}: {error}") from None


def _find_file(scenario: object) -> Path:
    if not isinstance(scenario, str | os.PathLike):
        raise InputError(f"a scenario is a name, a path, a mapping or a model, got {scenario!r}")
    if scenario in list_scenarios():
        return _BUILT_IN / f"{scenario}.toml"
    path = Path(scenario)
    if path.exists() or path.suffix or len(path.parts) > 1:
        return path
    raise InputError(describe_unknown("scenario", str(scenario), list_scenarios()))


def _build_model(fields: dict[str, Any]) -> Model:
    version = fields.pop("format_version", 1)
    if isinstance(version, bool) or version != SCENARIO_FORMAT_VERSION:
        raise InputError(
            f"format_version: this qenv reads version {SCENARIO_FORMAT_VERSION}, got {version!r}"
        )
    if "system" not in fields:
        raise InputError(f"system: is required; choose from {', '.join(SYSTEMS)}")
    return find_system(fields["system"]).model_class.from_fields(fields)
