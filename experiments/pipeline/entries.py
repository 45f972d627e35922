"""Entries: a policy or a learner, with how it observes, in a form that a task can carry."""

import copy
import os
import pickle
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Self

import cloudpickle
from pydantic import Field, field_validator, model_validator

from qenv.agents.learners import check_learner
from qenv.agents.training import AUTO, ONLINE_AGENT, check_agent_name, choose_agent
from qenv.baselines.policies.adapters import as_policy
from qenv.baselines.policies.base import Policy
from qenv.baselines.policies.decisions import decide, probe_observations
from qenv.baselines.policies.registry import parse_call, policy_factories
from qenv.baselines.policies.searched import SEARCHED_POLICIES
from qenv.baselines.policies.snapshot import trained_model_in
from qenv.baselines.policies.user_code import is_function_reference, load_function
from qenv.baselines.policies.written import is_users_code
from qenv.errors import InputError
from qenv.experiments.parallel.store import checksum
from qenv.experiments.parallel.tasks import OBJECT, Fingerprinted
from qenv.models.base import Model
from qenv.models.validation import Count, Value
from qenv.systems import SYSTEMS

AgentLike = Any
"""A built-in agent's name, `FILE.py:NAME` or a function; a text may end in `(key=value, ...)`. Also
a mapping with `name`, and any of `steps`, `budget` and `options`."""
Steps = Annotated[Count, Field(ge=1)]


class Training(Value):
    """A built-in agent or a learner, with how long it trains and its further keywords."""

    name: Any
    steps: Steps | None = None
    budget: Steps | None = None
    options: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _read_any_spelling(cls, given: Any) -> Any:
        if not isinstance(given, str):
            return given if isinstance(given, Mapping | cls) else {"name": given}
        file, colon, call = given.rpartition(".py:")
        name, options = parse_call("agent", call)
        sizes = {key: options.pop(key) for key in ("steps", "budget") if key in options}
        return {"name": file + colon + name, "options": options, **sizes}

    @field_validator("name")
    @classmethod
    def _require_an_agent(cls, name: Any) -> Any:
        if isinstance(name, str):
            return name if is_users_code(name) else check_agent_name(name)
        if isinstance(name, Policy) or not callable(name):
            raise ValueError(f"should be a name or a learner; pass {name!r:.60} as a policy")
        return name

    @property
    def is_built_in(self) -> bool:
        return isinstance(self.name, str) and not is_users_code(self.name)

    @property
    def label(self) -> str:
        settings = self.model_dump(include={"steps", "budget"}, exclude_none=True) | self.options
        written = ", ".join(f"{key}={value!r}" for key, value in settings.items())
        return name_of(self.name) + f"({written})" * bool(written)


@dataclass(frozen=True)
class Source(Fingerprinted):
    """A name, a file or file.py:function. A file is known by its content too."""

    written: str
    file: Path | None = None
    checksum: str | None = None
    suffix: str = ""

    @classmethod
    def find(cls, given: Any, folder: Path) -> Self | None:
        if not isinstance(given, str | os.PathLike):
            return None
        written = os.fspath(given)
        name = written.rpartition(":")[0] if is_function_reference(written) else written
        if systems_with_policy(written) or (content := checksum(folder / name)) is None:
            return cls(written)
        return cls(written, folder / name, content, written.removeprefix(name))

    @property
    def fingerprint(self) -> Any:
        return self.written, self.checksum

    def checked(self) -> str:
        """Return what to load, or refuse a file whose results would go under the wrong key."""
        if self.file and checksum(self.file) != self.checksum:
            raise InputError(f"{self.file}: has changed since the run began, or is not here")
        return f"{self.file}{self.suffix}" if self.file else self.written


@dataclass(frozen=True, eq=False)
class Entry(Fingerprinted):
    """What a run scores. With a `training` it is a learner, and otherwise a finished policy."""

    label: str
    sources: tuple[Source | None, ...]
    """The policy or learner, the features and the wrappers, where each is written as text."""
    objects: tuple[Any, ...] | bytes = field(repr=False)
    """The same three, where each is a Python object; pickled once the entry is `portable`."""
    observe: str | None = None
    training: Training | None = None

    @classmethod
    def of(cls, subject: Any, folder: Path = Path(), observe: Any = None, **inputs: Any) -> Self:
        """Return the entry of a policy or a `Training`. Files are looked for from `folder`."""
        training = subject if isinstance(subject, Training) else None
        if isinstance(subject, Mapping) and not callable(subject):
            if "name" not in subject:
                raise InputError(f"policies: a table needs a `name`, got {subject!r:.60}")
            settings = (f"{key}={value!r}" for key, value in subject.items() if key != "name")
            subject = f"{subject['name']}({', '.join(settings)})"
        parts = training.name if training else subject, *map(inputs.get, ("features", "wrappers"))
        sources = [Source.find(part, folder) for part in parts]
        if training and training.is_built_in:
            sources[0] = Source(training.name)
        objects = tuple(None if found else part for part, found in zip(parts, sources, strict=True))
        label = training.label if training else name_of(subject)
        training = training and training.model_copy(update={"name": name_of(training.name)})
        return cls(label, tuple(sources), objects, observe, training)

    @property
    def has_objects(self) -> bool:
        return isinstance(self.objects, bytes) or any(each is not None for each in self.objects)

    @property
    def fingerprint(self) -> Any:
        objects = self.has_objects and f"{OBJECT} {id(self.objects)}"
        return self.sources, self.observe, self.training and dict(self.training), objects

    @property
    def files(self) -> list[Path]:
        return [source.file for source in self.sources if source and source.file]

    @property
    def is_built_in(self) -> bool:
        """Whether it is one of qenv's own agents."""
        return bool(self.training and self.sources[0] and self.training.is_built_in)

    @property
    def systems(self) -> list[str]:
        """The systems that have this named policy; none for any other kind."""
        return systems_with_policy(self.label) if self.sources[0] and not self.training else []

    def with_training(self, sizes: Mapping[str, int], **options: Any) -> Self:
        """Return a learner with these settings where it has none of its own; a policy as it is."""
        if not (own := self.training):
            return self
        changes = {} if own.steps or own.budget else dict(sizes)
        training = own.model_copy(update={**changes, "options": options | own.options})
        (entry := replace(self, training=training)).parts()  # Refuses a wrong file or signature.
        return entry

    def with_steps_in_label(self) -> Self:
        """Return the entry with the label by which studies and the suite know a built-in agent."""
        own = self.training
        return replace(self, label=own.label) if self.is_built_in and own and own.steps else self

    def for_model(
        self, model: Model, limit: object = None, on_log: bool = False, online: bool = False
    ) -> Self:
        """Return the entry with the agent that `auto` stands for."""
        if not (self.is_built_in and self.training and self.training.name == AUTO):
            return self
        has_options = limit is not None or bool(self.training.options)
        name = (
            ONLINE_AGENT
            if online
            else choose_agent(model, AUTO, has_options=has_options, on_log=on_log)
        )
        chosen = self.of(self.training.model_copy(update={"name": name}))
        return replace(chosen, label=self.label.replace(AUTO, name, 1))

    def portable(self) -> Self:
        """Return the entry as it can be sent to a worker: with full paths, and objects pickled."""
        sources = tuple(s and replace(s, file=s.file and s.file.absolute()) for s in self.sources)
        if isinstance(self.objects, bytes) or not self.has_objects:
            return replace(self, sources=sources)
        objects = _without_environments(self.objects, finds_wrappers=not sources[2])
        try:
            return replace(self, sources=sources, objects=cloudpickle.dumps(objects))
        except Exception as error:
            raise InputError(f"{self.label}: cannot be sent to a worker: {error}") from None

    def parts(self) -> tuple[Any, dict[str, Any]]:
        """Return the policy or the learner, and the keywords that `as_policy` takes with it."""
        objects = pickle.loads(self.objects) if isinstance(self.objects, bytes) else self.objects
        pairs = zip(self.sources, objects, strict=True)
        subject, features, wrappers = (text.checked() if text else each for text, each in pairs)
        if self.training and not self.is_built_in:
            subject = load_function(subject) if isinstance(subject, str) else subject
            check_learner(self.label, subject, self.training.options)
        return subject, {"features": features, "observe": self.observe, "wrappers": wrappers}

    def load(self, model: Model) -> Policy:
        """Return the finished policy, checked against a model."""
        subject, inputs = self.parts()
        (policy := as_policy(model, subject, **inputs)).equip(model)
        return policy

    def check(self, model: Model) -> None:
        """Raise an error that says why the policy cannot run on a model, if it cannot."""
        if self.training or self.label in SEARCHED_POLICIES:  # They take long, and fit any model.
            return
        policy = self.load(model)
        equipped = policy.equip(model)
        if policy.runs_users_code and not policy.needs_rollout:
            decide(equipped, policy, probe_observations(equipped, policy.observe))


def systems_with_policy(written: str) -> list[str]:
    """Return the systems that have a policy of this name, which may come with parameters."""
    name = written.partition("(")[0].strip()
    return [system for system in SYSTEMS if name in policy_factories(system)]


def name_of(subject: Any) -> str:
    """Return a text as it is, and otherwise what an object calls itself."""
    if isinstance(subject, str | os.PathLike):
        return os.fspath(subject)
    names = (
        getattr(subject, "name", None),
        getattr(getattr(subject, "func", subject), "__name__", 0),
    )
    return next((name for name in names if name and isinstance(name, str)), type(subject).__name__)


def _without_environments(objects: tuple[Any, ...], finds_wrappers: bool) -> Any:
    """Return the three with no live environment in any, but with the wrappers that it had."""
    policy, features, wrappers = objects
    trained = trained_model_in(policy)
    if finds_wrappers and (wrappers is not None or trained is not None):
        from qenv.baselines.policies.wrapped import own_wrappers
        from qenv.baselines.rollout.wrappers import detach

        wrappers = own_wrappers(policy, features) if wrappers is None else detach(wrappers)
    if trained is policy and hasattr(policy, "get_env"):
        heavy = policy.get_env(), policy.get_vec_normalize_env(), vars(policy).get("replay_buffer")
        policy = copy.copy(policy)
        vars(policy).update({k: None for k, v in vars(policy).items() if id(v) in map(id, heavy)})
    return policy, features, wrappers
