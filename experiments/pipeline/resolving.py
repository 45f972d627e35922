"""From what a user wrote to entries: the one spelling of policies and agents in every command."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from qenv.baselines.policies.adapters import PolicyLike
from qenv.baselines.policies.base import Policy
from qenv.baselines.policies.written import is_users_code
from qenv.errors import InputError
from qenv.experiments.pipeline.entries import AgentLike, Entry, Training
from qenv.io.text import quote
from qenv.models.validation import check_whole, describe_invalid


def check_sizes(steps: int | None, budget: int | None) -> dict[str, int]:
    """Return how long a command's learners train, as `with_training` takes it."""
    if steps is not None and budget is not None:
        raise InputError("give steps or a budget, not both: a budget is passed on as the steps")
    given = {"steps": steps, "budget": budget}
    return {name: check_whole(name, size, 1) for name, size in given.items() if size is not None}


def resolve_entries(
    agents: AgentLike = (), policies: PolicyLike = (), folder: Path = Path(), **inputs: Any
) -> list[Entry]:
    """Return the entries of the learners, and then those of the policies.

    `inputs` are `features`, `observe` and `wrappers`. They go to the user's own code or, if there
    is none, to every policy, which refuses what it cannot take.
    """
    subjects = [*map(read_training, as_list(agents)), *as_list(policies)]
    takers = list(map(takes_inputs, subjects))
    if not any(takers):
        takers = [not isinstance(each, Training) for each in subjects]
    if not any(takers) and any(each is not None for each in inputs.values()):
        raise InputError(
            "wrappers, features and observe are for a policy of your own, or a learner"
        )
    entries = [
        Entry.of(subject, folder, **(inputs if takes else {}))
        for subject, takes in zip(subjects, takers, strict=True)
    ]
    return _numbered(entries)


def read_training(given: AgentLike) -> Training:
    """Return an agent or a learner in any of its spellings."""
    try:
        training = Training.model_validate(given)
    except ValidationError as error:
        raise InputError(f"agent: {describe_invalid(error).removeprefix('name: ')}") from None
    check_sizes(training.steps, training.budget)
    return training


def as_list(given: Any) -> list[Any]:
    """Return one policy or agent, or several, or None, as a list."""
    if isinstance(given, str | Mapping | Training) or not isinstance(given, Iterable):
        return [] if given is None else [given]
    return [given] if callable(given) else list(given)


def takes_inputs(subject: Any) -> bool:
    """Return whether a policy or a `Training` is the user's own, and must be told what it sees."""
    if isinstance(subject, Training):
        return not subject.is_built_in
    if isinstance(subject, str | os.PathLike):
        return is_users_code(os.fspath(subject))
    return not isinstance(subject, Policy) and (callable(subject) or hasattr(subject, "predict"))


def refuse_repeats(place: str, names: Iterable[str]) -> None:
    """Refuse two entries of one name, whose rows could not be told apart."""
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"{place}: {quote(name)} is given twice")


def _numbered(entries: Sequence[Entry]) -> list[Entry]:
    """Tell apart the Python objects that share a name, as lambdas do."""
    labels = [entry.label for entry in entries]
    return [
        replace(entry, label=f"{entry.label} #{labels[: k + 1].count(entry.label)}")
        if labels.count(entry.label) > 1 and not entry.sources[0]
        else entry
        for k, entry in enumerate(entries)
    ]
