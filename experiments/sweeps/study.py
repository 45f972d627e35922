"""Study files: what a sweep runs, read and checked in full before anything does."""

import itertools
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import BeforeValidator, Field, JsonValue, ValidationError, field_validator

from qenv.agents.training import MAX_SEED
from qenv.baselines.scoring.methods import DEFAULT_JOBS, METHODS, MIN_JOBS
from qenv.baselines.scoring.online import DEFAULT_JOBS as ONLINE_JOBS
from qenv.errors import InputError, QenvError, TooLargeError, describe_unknown
from qenv.experiments.pipeline.entries import Entry, Steps, Training, name_of
from qenv.experiments.pipeline.resolving import check_sizes, refuse_repeats, resolve_entries
from qenv.experiments.pipeline.runs import Case
from qenv.experiments.sweeps.grid import (
    Axis,
    Settings,
    as_cell,
    count_points,
    describe_settings,
    list_points,
    model_at,
    read_axes,
)
from qenv.io.text import name_after_file
from qenv.models.base import Model
from qenv.models.validation import Count, Value, check_format_version, describe_invalid
from qenv.scenarios import list_scenarios, load_scenario
from qenv.scenarios.parsing import read_fields

STUDY_FORMAT_VERSION = 1
MAX_RUNS = 100_000
BUDGET = "budget"
"""The one field of a grid that is not a scenario's."""
_INPUTS = ("features", "observe", "wrappers")

StudyLike = str | os.PathLike[str] | Mapping[str, Any]

_OneOrMore = BeforeValidator(lambda given: given if isinstance(given, list | tuple) else [given])
_Seed = Annotated[Count, Field(le=MAX_SEED)]


class StudyFile(Value):
    """The fields of a study file."""

    name: str = "study"
    description: str = ""
    scenarios: Annotated[tuple[Any, ...], _OneOrMore, Field(min_length=1)]
    policies: Annotated[tuple[Any, ...], _OneOrMore] = ()
    agents: Annotated[tuple[Training, ...], _OneOrMore] = ()
    seeds: Annotated[tuple[_Seed, ...], Field(min_length=1)] = (0,)
    steps: Steps | None = None
    budget: Steps | None = None
    features: Any = None
    observe: Any = None
    wrappers: Any = None
    method: str | None = None
    jobs: Annotated[Count, Field(ge=MIN_JOBS)] = DEFAULT_JOBS
    online: bool | None = None
    grid: dict[str, JsonValue] = Field(default_factory=dict)
    together: Annotated[tuple[dict[str, JsonValue], ...], _OneOrMore] = ()

    @field_validator("seeds", mode="before")
    @classmethod
    def _count_up_to_a_number(cls, given: Any) -> Any:
        if isinstance(given, list | tuple | range):
            return given
        if type(given) not in (int, float) or not 1 <= given <= MAX_RUNS or given % 1:
            raise ValueError(f"should be a list, or a count from 1 to {MAX_RUNS:,}, got {given!r}")
        return range(int(given))

    @field_validator("method")
    @classmethod
    def _require_a_method(cls, method: str | None) -> str | None:
        if method is not None and method not in METHODS:
            raise ValueError(describe_unknown("method", method, METHODS))
        return method


class Point(NamedTuple):
    """One scenario at one point of the grid, with what runs there."""

    case: Case
    settings: Settings
    entries: Sequence[Entry]


@dataclass(frozen=True)
class Study:
    """A checked study."""

    file: StudyFile
    scenarios: Sequence[Model]
    axes: Sequence[Axis]
    policies: Sequence[Entry]
    points: Sequence[Point]

    @property
    def grid_fields(self) -> list[str]:
        return [path for axis in self.axes for path in axis.values]

    def to_dict(self) -> dict[str, Any]:
        """Return the study as plain data, with its scenarios written out."""
        file, objects = self.file, {"scenarios", "policies", "agents", *_INPUTS}
        written = file.model_dump(exclude=objects, exclude_none=True)
        written |= {name: name_of(given) for name in _INPUTS if (given := getattr(file, name))}
        agents = (a.model_dump(exclude_none=True) | {"name": name_of(a.name)} for a in file.agents)
        return {
            "format_version": STUDY_FORMAT_VERSION,
            **written,
            "scenarios": [model.to_dict() for model in self.scenarios],
            "agents": list(agents),
            "policies": [policy.label for policy in self.policies],
        }


def load_study(study: StudyLike, online: bool = False) -> Study:
    """Return the study in a TOML or JSON file, or in a mapping. Paths start from its folder."""
    track = {"online": True} if online else {}
    if isinstance(study, Mapping):
        return _build({**study, **track}, Path())
    if not isinstance(study, str | os.PathLike):
        raise InputError(f"a study is a path or a mapping, got {study!r:.60}")
    path = Path(study)
    try:
        return _build({"name": name_after_file(path), **read_fields(path), **track}, path.parent)
    except QenvError as error:
        raise type(error)(f"{study}: {error}") from None


def _build(fields: dict[str, Any], folder: Path) -> Study:
    file = _read(fields)
    axes = read_axes(file.grid, file.together)
    _check_size(file, axes)
    scenarios = [_load_base(given, folder, k) for k, given in enumerate(file.scenarios)]
    inputs = {name: getattr(file, name) for name in _INPUTS}
    entries = resolve_entries(file.agents, file.policies, folder, **inputs)
    sizes, places = check_sizes(file.steps, file.budget), list_points(axes)
    learners = [entry.training for entry in entries if entry.training]
    if BUDGET in places[0] and (sizes or not any(not (t.steps or t.budget) for t in learners)):
        raise InputError("budget: in the grid, it needs agents with no other steps or budget")
    entries = [entry.with_training(sizes).with_steps_in_label().portable() for entry in entries]
    policies = [entry for entry in entries if not entry.training]
    refuse_repeats("scenarios", (model.title for model in scenarios))
    refuse_repeats("policies and agents", (entry.label for entry in entries))
    refuse_repeats("seeds", map(str, file.seeds))
    by_budget = {
        budget: [entry.with_training(check_sizes(None, budget)) for entry in entries]
        for budget in dict.fromkeys(as_cell(at.get(BUDGET)) for at in places)
    }
    points, systems = [], {model.system for model in scenarios}
    for base, at in itertools.product(scenarios, places):
        own = [e for e in by_budget[at.get(BUDGET)] if not _is_for_another(e, base, systems)]
        if not own:
            raise InputError(f"policies: none is for {base.title}, a {base.system} scenario")
        points.append(Point(_case_at(base, at), at, own))
    _check_policies(points)
    return Study(file, scenarios, axes, policies, points)


def _read(fields: dict[str, Any]) -> StudyFile:
    check_format_version(fields.pop("format_version", 1), STUDY_FORMAT_VERSION)
    if "system" in fields:
        raise InputError("is a scenario, not a study; name it among a study's `scenarios`")
    _refuse_misplaced_fields(fields)
    try:
        file = StudyFile.model_validate(fields)
    except ValidationError as error:
        raise InputError(describe_invalid(error)) from None
    if file.online and "jobs" not in fields:
        file = file.model_copy(update={"jobs": ONLINE_JOBS})
    if not file.policies and not file.agents:
        raise InputError("needs `policies` or `agents` to run")
    return file


def _refuse_misplaced_fields(fields: Mapping[str, Any]) -> None:
    """In TOML, a line below a table's heading belongs to that table, which is easily missed."""
    together = fields.get("together")
    for table in (fields.get("grid"), *(together if isinstance(together, list) else [together])):
        for name in table if isinstance(table, dict) else ():
            if name in StudyFile.model_fields and name not in (BUDGET, *Model.model_fields):
                raise InputError(f"{name}: is inside the grid; move it above the first [heading]")


def _check_size(file: StudyFile, axes: Sequence[Axis]) -> None:
    sizes = {
        "scenarios": len(file.scenarios),
        "points of the grid": count_points(axes),
        "policies and agents": len(file.policies) + len(file.agents),
        "seeds": len(file.seeds),
    }
    if (runs := math.prod(sizes.values())) > MAX_RUNS:
        factors = " x ".join(f"{size:,} {what}" for what, size in sizes.items() if size > 1)
        raise TooLargeError(f"has {runs:,} runs ({factors}); the limit is {MAX_RUNS:,}")


def _load_base(given: Any, folder: Path, index: int) -> Model:
    if isinstance(given, str) and given not in list_scenarios():
        is_path = Path(given).suffix or os.path.lexists(folder / given)
        given = folder / given if is_path else given
    try:
        return load_scenario(given)
    except QenvError as error:
        raise type(error)(f"scenarios[{index}]: {error}") from None


def _is_for_another(policy: Entry, base: Model, systems: set[str]) -> bool:
    """Whether this is a named policy that the study holds for its scenarios of other systems."""
    return base.system not in policy.systems and bool(systems.intersection(policy.systems))


def _case_at(base: Model, settings: Settings) -> Case:
    label = f"{base.title} at {describe_settings(settings):.200}" if settings else base.title
    try:
        return Case(model_at(base, {k: v for k, v in settings.items() if k != BUDGET}), label)
    except InputError as error:
        lists = (path for path in settings if isinstance(getattr(base, path, None), tuple))
        path = next((path for path in lists if not isinstance(settings[path], list)), None)
        hint = f'; each value of {path} is a whole list, or else vary "{path}[0]"' if path else ""
        raise InputError(f"{label}: {error}{hint}") from None


def _check_policies(points: Sequence[Point]) -> None:
    """Try each policy once for each set of spaces, which is what decides whether it fits."""
    tried = set()
    for case, _, entries in points:
        model = case.model
        spaces = model.system, model.observation_names(), model.count_limits, model.takes_weights
        for entry in entries:
            trial = entry.label, spaces, len(model.action_names)
            if trial not in tried:
                tried.add(trial)
                try:
                    entry.check(model)
                except QenvError as error:
                    raise InputError(f"policies: on {case.label}: {error}") from None
