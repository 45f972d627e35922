"""A unit of work, its identity, and how it is carried out."""

import hashlib
import json
import multiprocessing
import pickle
import threading
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import cloudpickle

from qenv import __version__
from qenv.errors import QenvError
from qenv.experiments.results.provenance import code_digest, versions

Result = dict[str, Any]
"""Plain data that is valid JSON, but for an object under `LIVE`, which is never stored."""
LIVE = "live"
OBJECT = "\0object"
"""Marks, in a task's inputs, a Python object. Its code may change under the same name."""

_one_task_at_a_time = threading.Lock()


@dataclass(frozen=True)
class Task:
    """The call `function(**arguments)` of a module-level function, which returns a `Result`."""

    function: Callable[..., Result]
    arguments: Mapping[str, Any]
    """What settles the result: plain data, `Fingerprinted` values, or other objects."""
    label: str
    """What to call the task if it fails."""
    warm_ups: tuple[tuple[Any, ...], ...] = field(default=(), repr=False)
    """Calls, as (function, arguments...), that fill a disk cache which the task would otherwise
    fill on every worker at once."""
    timeout: float | None = None
    """The seconds after which a worker is stopped."""
    packed: bytes = field(default=b"", repr=False)
    """Stands for the call, in a task that is only passed on."""

    @cached_property
    def inputs(self) -> dict[str, Any]:
        """Everything that the result depends on."""
        inputs = {"code": code_digest(), "task": self.function.__name__, **self.arguments}
        return json.loads(json.dumps(versions() | inputs, default=_describe))

    @cached_property
    def key(self) -> str:
        return digest(self.inputs)

    def pack(self) -> bytes:
        """Return what `perform` takes."""
        call = self.function, dict(self.arguments)
        return self.packed or pickle.dumps((_name_code(), cloudpickle.dumps(call)))


class Fingerprinted:
    """An argument that is known by its content, and not by how it is sent to a worker."""

    @property
    def fingerprint(self) -> Any:
        return vars(self)


def _describe(value: Any) -> Any:
    return value.fingerprint if isinstance(value, Fingerprinted) else f"{OBJECT} {id(value)}"


def is_plain(value: Any) -> bool:
    """Return whether a value holds no Python object, so that a result may be stored under it."""
    return json.dumps(OBJECT)[:-1] not in json.dumps(value, default=_describe)


def _name_code() -> str:
    return f"qenv {__version__} (code {code_digest()})"


@dataclass(frozen=True)
class Outcome:
    """A task's result, or why there is none."""

    result: Result | None = None
    error: str | None = None
    traceback: str | None = None
    exception: BaseException | None = None
    """What was raised. Only qenv's own errors come back from a worker."""
    live: Any = None
    """What the result had under `LIVE`. From a worker it is pickled, or None if it cannot be."""


def digest(data: Any) -> str:
    """Return a name for plain data that does not depend on the order of its keys."""
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:32]


@contextmanager
def children_allowed() -> Iterator[None]:
    """Let a process start others, which a daemon may not. Our workers and Dask's are daemons."""
    process = multiprocessing.current_process()
    was_daemon, process.daemon = process.daemon, False
    try:
        yield
    finally:
        process.daemon = was_daemon


def attempt(call: Callable[[], Result]) -> Outcome:
    """Carry out a task in this process. Whatever goes wrong becomes the outcome."""
    try:
        live = (result := call()).pop(LIVE, None)
        # By way of JSON, a fresh result is exactly what a stored one would be.
        return Outcome(json.loads(json.dumps(result, allow_nan=False)), live=live)
    except (Exception, SystemExit) as error:  # A user's policy may even call sys.exit.
        kind = "" if isinstance(error, QenvError) else f"{type(error).__name__}: "
        return Outcome(None, f"{kind}{error}", traceback.format_exc(), error)


def perform(packed: bytes, on_start: Callable[[], object] = lambda: None) -> Outcome:
    """Carry out a packed task, in a worker. `on_start` is called once its code is loaded."""
    code, call = pickle.loads(packed)
    if code != _name_code():
        return Outcome(error=f"the worker has {_name_code()}, but this run has {code}")

    def unpack_and_call() -> Result:
        function, arguments = pickle.loads(call)
        on_start()
        return function(**arguments)

    # Training seeds generators that the whole process shares.
    with _one_task_at_a_time, children_allowed():
        outcome = attempt(unpack_and_call)
    live, is_ours = None, type(outcome.exception).__module__.startswith("qenv.")
    with suppress(Exception):  # It is only for pictures, which then say that it is missing.
        live = None if outcome.live is None else cloudpickle.dumps(outcome.live)
    return replace(outcome, live=live, exception=outcome.exception if is_ours else None)
