"""Agent files: a numpy archive of weights with a JSON header. Loading one runs no code."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field, ValidationError

from qenv.agents.common.approximators import (
    Activation,
    Learned,
    Network,
    Output,
    Preferences,
    Table,
)
from qenv.agents.common.features import FEATURES, FeatureName
from qenv.agents.model_based.plan import Plan
from qenv.arrays import Array
from qenv.errors import InputError, QenvError, TooLargeError
from qenv.io.atomic import write_atomically
from qenv.models.base import Model
from qenv.models.fallback import Fallback
from qenv.models.validation import Count, Value, describe_invalid
from qenv.scenarios import load_scenario

FORMAT_VERSION = 3
MAX_BYTES = 2**30
"""The most that the arrays of one file may hold, once unpacked."""

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError, MemoryError)


class _NetworkHeader(Value):
    kind: Literal["network"] = "network"
    layers: Annotated[tuple[Count, ...], Field(min_length=2)]
    activation: Activation
    features: FeatureName
    output: Output
    masked: bool


class _TableHeader(Value):
    kind: Literal["table"] = "table"


class _PreferencesHeader(Value):
    kind: Literal["preferences"] = "preferences"


class _PlanHeader(Value):
    kind: Literal["plan"] = "plan"
    estimate: dict[str, Any]


_PolicyHeader = _NetworkHeader | _TableHeader | _PreferencesHeader | _PlanHeader


class _FallbackHeader(Value):
    rule: Count
    level: Count | tuple[Count, ...]


class _Header(Value):
    format_version: int
    agent: str
    seed: Count
    steps: Count
    total_steps: Count | None
    scenario: dict[str, Any]
    policy: Annotated[_PolicyHeader, Field(discriminator="kind")]
    fallback: _FallbackHeader | None
    warning: str | None


class StoredAgent(NamedTuple):
    """What a file holds, under the names of `Agent`'s arguments."""

    model: Model
    learned: Learned
    name: str
    seed: int
    steps: int
    total_steps: int | None
    guard: Fallback | None
    warning: str | None


def write_agent(agent: StoredAgent, path: str | os.PathLike[str]) -> None:
    """Write `agent` to exactly `path`, in one step."""
    policy, arrays = _take_apart(agent.learned)
    header = _Header(
        format_version=FORMAT_VERSION,
        agent=agent.name,
        seed=agent.seed,
        steps=agent.steps,
        total_steps=agent.total_steps,
        scenario=agent.model.to_dict(),
        policy=policy,
        fallback=_FallbackHeader(**vars(agent.guard)) if agent.guard else None,
        warning=agent.warning,
    )
    text = np.frombuffer(header.model_dump_json().encode(), np.uint8)
    content = io.BytesIO()
    np.savez_compressed(content, allow_pickle=False, header=text, **arrays)
    write_atomically(path, content.getvalue())


def _take_apart(learned: Learned) -> tuple[_PolicyHeader, dict[str, Array]]:
    if isinstance(learned, Table):
        return _TableHeader(), {"actions": learned.actions}
    if isinstance(learned, Preferences):
        return _PreferencesHeader(), {"preferences": learned.weights}
    if isinstance(learned, Plan):
        table = {"states": learned.states, "actions": learned.actions}
        return _PlanHeader(estimate=learned.estimate.to_dict()), table
    arrays = {}
    for index, (weights, bias) in enumerate(learned.layers):
        arrays[f"weights_{index}"], arrays[f"bias_{index}"] = weights, bias
    widths = (learned.layers[0][0].shape[1], *(len(bias) for _, bias in learned.layers))
    fields = {
        name: getattr(learned, name) for name in ("activation", "features", "output", "masked")
    }
    return _NetworkHeader(layers=widths, **fields), arrays


def read_agent(path: str | os.PathLike[str]) -> StoredAgent:
    """Return what `write_agent` wrote, or raise an error that names the file and the damage."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"an agent is loaded from a path, got {path!r:.60}")
    try:
        return _assemble(_read_arrays(path))
    except QenvError as error:
        raise type(error)(f"{path}: {error}") from None


def _read_arrays(path: str | os.PathLike[str]) -> dict[str, Array]:
    try:
        with zipfile.ZipFile(path) as archive:
            if "header.npy" not in archive.namelist():
                raise InputError("is not a qenv agent: the archive has no header")
            if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
                raise TooLargeError(f"unpacks to more than {MAX_BYTES:,} bytes")
            # Reading each entry whole checks its checksum before numpy parses it.
            return {
                name[:-4]: np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
                for name in archive.namelist()
                if name.endswith(".npy")
            }
    except QenvError:
        raise
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror or error}") from None
    except _DAMAGE as error:
        raise InputError(f"is damaged, or is not a qenv agent: {error}") from None


def _assemble(arrays: Mapping[str, Array]) -> StoredAgent:
    header = _parse_header(arrays["header"])
    try:
        model = load_scenario(header.scenario)
    except InputError as error:
        raise InputError(f"is damaged: scenario: {error}") from None
    guard = Fallback(header.fallback.rule, header.fallback.level) if header.fallback else None
    if guard and guard.rule >= len(model.fallback_policies()):
        raise InputError(f"is damaged: its scenario has no fallback rule {guard.rule}")
    if guard and np.shape(guard.level) not in ((), (len(model.queued_classes),)):
        raise InputError("is damaged: its fallback should have one level, or one for each queue")
    learned: Learned
    if isinstance(header.policy, _NetworkHeader):
        learned = _assemble_network(model, header.policy, arrays)
    elif isinstance(header.policy, _TableHeader):
        learned = _assemble_table(model, arrays)
    elif isinstance(header.policy, _PlanHeader):
        learned = Plan.restore(model, header.policy.estimate, arrays)
    else:
        learned = _assemble_preferences(model, arrays)
    training = header.agent, header.seed, header.steps, header.total_steps
    return StoredAgent(model, learned, *training, guard, header.warning)


def _parse_header(text: Array) -> _Header:
    try:
        fields = json.loads(text.tobytes())
        version = fields["format_version"]
    except (ValueError, KeyError, TypeError):
        raise InputError("is damaged: its header is not JSON with a format_version") from None
    if version == 1:
        fields = {**fields, "warning": None}
    if version in (1, 2):
        fields = {**fields, "total_steps": None}
    elif version != FORMAT_VERSION:
        raise InputError(
            f"has format version {version!r}, and this qenv reads 1 to {FORMAT_VERSION};"
            " a newer qenv may read it"
        )
    try:
        return _Header.model_validate(fields)
    except ValidationError as error:
        raise InputError(f"is damaged: {describe_invalid(error)}") from None


def _assemble_network(model: Model, header: _NetworkHeader, arrays: Mapping[str, Array]) -> Network:
    widths = header.layers
    observation = np.zeros((1, len(model.observation_names())), np.float32)
    needed = FEATURES[header.features](observation).shape[1], len(model.action_names)
    if (widths[0], widths[-1]) != needed:
        raise InputError(f"is damaged: layers {list(widths)} do not fit its scenario's spaces")
    layers = tuple(
        (
            _take_numbers(arrays, f"weights_{index}", (outputs, widths[index])),
            _take_numbers(arrays, f"bias_{index}", (outputs,)),
        )
        for index, outputs in enumerate(widths[1:])
    )
    return Network(layers, header.activation, header.features, header.output, header.masked)


def _take_numbers(arrays: Mapping[str, Array], name: str, shape: tuple[int, ...]) -> Array:
    values = arrays.get(name, np.empty(0))
    if values.shape != shape or values.dtype.kind != "f" or not np.isfinite(values).all():
        raise InputError(f"is damaged: {name} should hold finite numbers of shape {shape}")
    return values


def _assemble_table(model: Model, arrays: Mapping[str, Array]) -> Table:
    actions = arrays.get("actions", np.empty(0))
    fits = actions.ndim == len(model.count_names) and actions.size and actions.dtype.kind in "iu"
    if not (fits and actions.min() >= 0 and actions.max() < len(model.action_names)):
        raise InputError("is damaged: its table of actions does not fit its scenario's spaces")
    return Table(actions)


def _assemble_preferences(model: Model, arrays: Mapping[str, Array]) -> Preferences:
    from qenv.agents.npg.actor import feature_count
    from qenv.agents.npg.choices import Choices

    features = feature_count(model.class_count, model.cycle is not None)
    shape = features, len(Choices.of(model).job_class)
    return Preferences(_take_numbers(arrays, "preferences", shape))
