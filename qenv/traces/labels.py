"""Matching the labels of a log to the classes of a model."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qenv.arrays import Ints
from qenv.errors import InputError
from qenv.io.text import fold, quote, quote_all
from qenv.models.base import Model
from qenv.traces.columns import PADDING, Column, factorize

MAX_OWN_CLASSES = 16
"""The most classes that a log read without a model has."""
POOLED = "(other)"
"""The name of a class that takes every label that no other class has."""
ONLY_CLASS = "jobs"

_MISSING = re.compile(r"|nan|null|#?n/a|<na>|#(div/0|name|num|ref|value)[!?]")
_NUMBER = re.compile(r"[-+]?\d{1,15}([.,]\d+)?(e[-+]\d\d)?")
# With more spellings than this to a class, the column holds something else, such as job ids.
_MOST_SPELLINGS = 100


class Assignment(NamedTuple):
    """Each job's class, each class's label, and a description for the user."""

    classes: Ints
    labels: tuple[str | None, ...]
    description: str
    notes: tuple[str, ...] = ()


def assign_classes(column: Column, model: Model | None, may_be_missing: bool = True) -> Assignment:
    """Match labels to a model's classes or, without a model, make a class of each."""
    written, codes = factorize(column.texts)
    labels = [_clean(label) for label in written]
    first_rows: dict[str, int] = {}
    for label, row in zip(labels, np.unique(codes, return_index=True)[1].tolist(), strict=True):
        first_rows.setdefault(label, row)
    names = [job_class.name for job_class in model.classes] if model else []
    is_known = [not _MISSING.fullmatch(fold(k)) or find_class(k, names) is not None for k in labels]
    if may_be_missing:
        column.require(np.array(is_known)[codes], "stands for a missing value")
    notes: list[str] = []
    if model is None:
        names, indexes, notes = _own_classes(labels, np.bincount(codes))
        rule = "the log's own"
    else:
        indexes, rule = _match_labels(column, first_rows, model)
    classes = np.array([indexes[label] for label in labels])[codes]
    shown = {index: label for label, index in reversed(indexes.items())}
    if POOLED in names and (pool := names.index(POOLED)) in shown:
        shown[pool], pooled = POOLED, [label for label, index in indexes.items() if index == pool]
        notes.append(
            f"the class {POOLED} pools {len(pooled):,} label{'s' * (len(pooled) > 1)} with"
            f" {np.mean(classes == pool):.1%} of the jobs: {quote_all(pooled)}"
        )
    by_class = tuple(shown.get(index) for index in range(len(names)))
    return Assignment(classes, by_class, f"{describe_mapping(by_class, model)} ({rule})", (*notes,))


def assign_one_class(jobs: int, model: Model | None) -> Assignment:
    """Put the jobs of a log without a class column into the first class."""
    names, count = (model.class_names, model.class_count) if model else (None, 1)
    if names and count > 1:
        raise InputError(
            f"has no class column, but the scenario has the classes {quote_all(names)};"
            " name it with --columns class=NAME"
        )
    labels = (names[0] if names else ONLY_CLASS, *[None] * (count - 1))
    note = "all jobs are of one class; if a column tells them apart, give --columns class=NAME"
    description = f"{describe_mapping(labels, model)} (no class column)"
    return Assignment(np.zeros(jobs, np.int64), labels, description, (note,))


def _match_labels(
    column: Column, first_rows: dict[str, int], model: Model
) -> tuple[dict[str, int], str]:
    """Match by `class_names`, else by the model's own names for its classes, else by sorting."""
    names = [job_class.name for job_class in model.classes]
    pool = names.index(POOLED) if POOLED in names else None
    if len(first_rows) > _MOST_SPELLINGS * len(names) and pool is None:
        raise _too_many(column, first_rows, list(first_rows), names)
    keys = set(map(label_key, names))
    indexes = {}
    for label, row in first_rows.items():
        index = find_class(label, names) if label_key(label) in keys else pool
        if index is not None:
            indexes[label] = index
        elif model.class_names:
            raise column.error(
                row,
                f"is not in class_names: {quote_all(names)}; leave it out with --where, or name"
                f" a class {POOLED} to take all other labels",
            )
    if len(indexes) < len(first_rows):
        return _sort_labels(column, first_rows, names), "in sorted order"
    return indexes, "by class_names" if model.class_names else "by name"


def _own_classes(labels: list[str], counts: Ints) -> tuple[list[str], dict[str, int], list[str]]:
    """Give the commonest labels a class each, in sorted order, and pool the rest in a last one.

    Return the classes' names, each label's class, and notes on the labels that were merged.
    """
    spellings: dict[str, str] = {}
    usual = {label: spellings.setdefault(label_key(label), label) for label in labels}
    jobs: Counter[str] = Counter()
    for label, count in zip(labels, counts.tolist(), strict=True):
        jobs[usual[label]] += count
    pool = [POOLED] if len(jobs) > MAX_OWN_CLASSES or POOLED in spellings else []
    jobs.pop(spellings.get(POOLED, POOLED), None)
    kept = [label for label, _ in jobs.most_common(MAX_OWN_CLASSES - len(pool))]
    is_numeric = all(_NUMBER.fullmatch(fold(label)) for label in kept)
    kept.sort(key=_value if is_numeric else str)
    places = {label: index for index, label in enumerate(kept)}
    merged = [(k, twin) for k, twin in usual.items() if k != twin and twin in places]
    notes = [f"{quote(label)} is taken for {quote(twin)}" for label, twin in merged[:5]]
    indexes = {label: places.get(twin, len(kept)) for label, twin in usual.items()}
    return kept + pool, indexes, [] if is_numeric else notes


def describe_mapping(labels: Sequence[str | None], model: Model | None) -> str:
    """Say which label each class has, naming the classes by their part in the system."""
    if model is None:
        return ", ".join("no jobs" if label is None else quote(label) for label in labels)
    classes = model.replace(class_names=None).classes
    return ", ".join(
        f"{'no jobs' if label is None else quote(label)} -> {job_class.name}"
        for label, job_class in zip(labels, classes, strict=True)
    )


def find_class(label: str, names: Sequence[str]) -> int | None:
    """Return the index of the name that `label` spells, exactly if it can."""
    for spelling in (_clean, label_key):
        spelt = [spelling(name) for name in names]
        if spelt.count(spelling(label)) == 1:
            return spelt.index(spelling(label))
    return None


def _clean(label: str) -> str:
    return unicodedata.normalize("NFC", label.strip(PADDING))


def label_key(label: str) -> str:
    """Return the same text for "Web", "web" and "web.", and for "1" and "1.0"."""
    folded = fold(label).rstrip(".") or fold(label)
    is_whole = _NUMBER.fullmatch(folded) and _value(folded).is_integer()
    return str(int(_value(folded))) if is_whole else folded


def _value(label: str) -> float:
    return float(fold(label).replace(",", "."))


def _too_many(
    column: Column, first_rows: dict[str, int], labels: list[str], names: list[str]
) -> InputError:
    return column.error(
        first_rows[labels[len(names)]],
        f"is one label too many: the scenario has {len(names)} classes,"
        f" and the log has {len(labels):,} labels: {quote_all(labels)}; qenv fit without --base"
        " makes a scenario with the log's own classes",
    )


def _sort_labels(column: Column, first_rows: dict[str, int], names: list[str]) -> dict[str, int]:
    is_numeric = all(_NUMBER.fullmatch(fold(label)) for label in first_rows)
    distinct: dict[str, str] = {}
    for label, row in first_rows.items():
        twin = distinct.setdefault(label_key(label), label)
        if twin != label and not is_numeric:
            raise column.error(
                row,
                f"is nearly {quote(twin)} on {column.place(first_rows[twin])}; spell them alike,"
                " or list the classes in the scenario's class_names",
            )
    if len(distinct) > len(names):
        raise _too_many(column, first_rows, list(distinct.values()), names)
    order = sorted(distinct.values(), key=_value) if is_numeric else sorted(first_rows)
    indexes = {label: order.index(distinct[label_key(label)]) for label in first_rows}
    if any(find_class(label, names) not in (None, index) for label, index in indexes.items()):
        stranger = next(label for label in first_rows if find_class(label, names) is None)
        raise column.error(
            first_rows[stranger],
            f"is none of {quote_all(names)}, as other labels are; correct it,"
            " or list the log's labels in the scenario's class_names",
        )
    return indexes
