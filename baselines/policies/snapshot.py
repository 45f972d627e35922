"""Copies of a user's object with all that it remembers, closures and module globals included.

`copy.deepcopy` shares functions, and with them whatever a rule keeps between calls. Here they are
copied too. Classes, modules and what cannot be pickled are shared, and `describe_sharing` tells.
"""

import builtins
import copyreg
import io
import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from types import CellType, CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
from gymnasium import Space

from qenv.baselines.policies.global_state import generator_rewinder, seeded_globals

_STANDARD_DATA = {"array", "builtins", "collections", "functools", "itertools", "random", "types"}
"""The rest of the standard library holds locks, files and queues to other threads."""
_LIBRARIES = {"gymnasium", "numpy", "qenv", "sb3_contrib", "stable_baselines3", "torch"}
"""Not the user's own code, even when they run from a checkout."""
_LARGEST_COPIED_ARRAY = 2**22
_PROTOCOL = 5


class Snapshot:
    """An object as it is now. Any reference to one of `holes` is filled anew in each copy."""

    def __init__(self, original: Any, holes: Sequence[Any] = ()) -> None:
        self.original = original
        try:
            self._take(original, holes)
            self.copy(holes)
        except Exception as error:  # Pickling runs the object's own code, which may raise anything.
            self._take(_Shared(original), holes)
            self.failures.append(f"copying it raised {type(error).__name__}: {error}")

    def _take(self, original: Any, holes: Sequence[Any]) -> None:
        self._found = found = _Pickler(stream := io.BytesIO(), holes)
        found.dump(original)
        self._shared, self.failures = found.shared.copy(), found.failures.copy()
        while found.watched:  # These follow the part that `copy` reads, and only show in `state`.
            found.dump(found.watched.pop())
        found.clear_memo()
        self.state, self.generators = stream.getvalue(), found.generators

    def __getstate__(self) -> dict[str, Any]:
        """Return what another process needs to make copies."""
        return {"state": self.state, "_shared": self._shared}

    def copy(self, fillings: Sequence[Any] = ()) -> Any:
        """Return a new copy, with `fillings` where the original had the `holes`."""
        return _Unpickler(io.BytesIO(self.state), (fillings, self._shared)).load()

    def rewind(self) -> None:
        """Put back the original's generators, and the train or eval modes of its networks."""
        for rewind in self._found.rewinders:
            rewind()

    def describe_sharing(self) -> str | None:
        """Say where the copies that have been used may keep a memory in common, if anywhere."""
        self.rewind()
        if Snapshot(self.original).state != self.state:
            return "it changes an attribute of a class or a module"
        kept = ", ".join(sorted(self._found.kept))
        return "; ".join(self.failures) or (f"copies share its {kept}" if kept else None)


@contextmanager
def borrowed(original: Any, seed: int = 0) -> Iterator[Snapshot]:
    """Yield a snapshot under `seeded_globals`, and rewind it afterwards.

    Using its copies thus changes nothing for the original's owner, who may still be training.
    """
    with seeded_globals(seed):
        snapshot = Snapshot(original)
        try:
            yield snapshot
        finally:
            snapshot.rewind()


def is_trained_model(candidate: Any) -> bool:
    """Return whether an object is a Stable-Baselines3 model or network, or acts as one."""
    return hasattr(candidate, "predict") and hasattr(candidate, "observation_space")


def trained_model_in(agent: Any) -> Any:
    """Return the trained model that an agent is, or whose `predict` it is; otherwise None."""
    agent = agent.func if isinstance(agent, partial) else agent
    if isinstance(agent, MethodType) and agent.__name__ == "predict":
        agent = agent.__self__
    return agent if is_trained_model(agent) else None


class _Shared(NamedTuple):
    """Marks a value that goes into each copy as it is."""

    value: Any


class _Pickler(pickle.Pickler):
    def __init__(self, stream: io.BytesIO, holes: Sequence[Any]) -> None:
        super().__init__(stream, _PROTOCOL)
        self._holes = {id(hole): place for place, hole in enumerate(holes)}
        self._namespaces: dict[int, dict[str, Any]] = {}
        self._classes: set[int] = set()
        self.shared: list[Any] = []
        self.watched: list[Any] = []
        """What the user's classes and modules hold. Copies share it, so a change must be seen."""
        self.kept: set[str] = set()
        """The types of the shared objects in which a change would go unseen."""
        self.failures: list[str] = []
        self.generators: list[Any] = []
        self.rewinders: list[Callable[[], Any]] = []

    def persistent_id(self, value: Any) -> str | None:
        if id(value) in self._holes:
            return f"0 {self._holes[id(value)]}"
        if (kind := type(value)) is _Shared:
            value = value.value
        elif issubclass(kind, type):
            self._watch_class(value)
        elif kind is FunctionType:
            if value.__closure__ or _is_users(value.__globals__.get("__name__")):
                return None
        elif kind is not object and not issubclass(kind, _CONSTANTS):
            return None
        self.shared.append(value)
        return f"1 {len(self.shared) - 1}"

    def reducer_override(self, value: Any) -> Any:
        if (kind := type(value)) is FunctionType:
            return self._reduce_function(value)
        if kind is CellType:
            with suppress(ValueError):  # A variable that has no value yet.
                return CellType, (), (None, {"cell_contents": value.cell_contents})
            return CellType, ()
        self._prepare_rewind(value)
        if _is_copied(value):
            try:
                reduce = copyreg.dispatch_table.get(kind)
                recipe = reduce(value) if reduce else value.__reduce_ex__(_PROTOCOL)
                return (_same, (_Shared(value),)) if isinstance(recipe, str) else recipe
            except Exception as error:
                self.failures.append(f"its {kind.__name__} cannot be pickled: {error}")
        self.kept.add(kind.__name__)
        for part in list(getattr(value, "__dict__", {}).values()):
            self._prepare_rewind(part)
        return _same, (_Shared(value),)

    def _reduce_function(self, function: FunctionType) -> Any:
        namespace, names = function.__globals__, _names_in(function.__code__)
        module = str(namespace.get("__name__"))
        home: Any = sys.modules.get(module)
        used = {}
        if _is_users(module) or getattr(home, "__dict__", None) is not namespace:
            # The functions of one module get one new namespace, which they fill as they are made.
            fresh = {"__name__": module, "__builtins__": builtins}
            home = self._namespaces.setdefault(id(namespace), fresh)
            used = {name: namespace[name] for name in [*names, "__package__"] if name in namespace}
        for each in used.values():
            if type(each) is ModuleType and _is_users(each.__name__):
                self.watched.append([vars(each).get(name) for name in names])
        fields = "__defaults__", "__kwdefaults__", "__dict__", "__name__", "__qualname__"
        state = used, {field: getattr(function, field) for field in fields}
        parts = function.__code__, home, function.__closure__
        return _make_function, parts, state, None, None, _fill_function

    def _watch_class(self, kind: type) -> None:
        if id(kind) not in self._classes and _is_users(kind.__module__):
            self._classes.add(id(kind))
            self.watched.append(kind.__bases__)
            for name, part in vars(kind).items():
                if name == "__call__" or not name.startswith(("__", "_abc")):
                    is_bare = type(part) not in (classmethod, staticmethod, property)
                    self.watched.append(part if is_bare else getattr(part, "__func__", None))

    def _prepare_rewind(self, value: Any) -> None:
        # A space makes its generator at the first draw, and each copy would make another.
        if isinstance(value, Space) and value.shape is not None and not self._holes:
            value = value.np_random
        if rewinder := generator_rewinder(value):
            self.generators.append(value)
            self.rewinders.append(rewinder)
        elif (torch := sys.modules.get("torch")) and isinstance(value, torch.nn.Module):
            self.rewinders += [partial(setattr, m, "training", m.training) for m in value.modules()]


class _Unpickler(pickle.Unpickler):
    def __init__(self, stream: io.BytesIO, sources: tuple[Sequence[Any], Sequence[Any]]) -> None:
        super().__init__(stream)
        self._sources = sources

    def persistent_load(self, reference: str) -> Any:
        source, place = map(int, reference.split())
        return self._sources[source][place]


_CONSTANTS = CodeType, MappingProxyType, ModuleType, Snapshot


def _same(value: Any) -> Any:
    return value


def _make_function(code: CodeType, home: Any, closure: Any) -> FunctionType:
    return FunctionType(code, home if isinstance(home, dict) else vars(home), closure=closure)


def _fill_function(function: FunctionType, state: tuple[dict[str, Any], dict[str, Any]]) -> None:
    function.__globals__.update(state[0])
    for field, value in state[1].items():
        setattr(function, field, value)


def _names_in(code: CodeType) -> list[str]:
    inner = (_names_in(part) for part in code.co_consts if isinstance(part, CodeType))
    return [*code.co_names, *(name for names in inner for name in names)]


def _is_copied(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.nbytes <= _LARGEST_COPIED_ARRAY
    kind = type(value)
    if (package := str(kind.__module__).partition(".")[0]) in sys.stdlib_module_names:
        return package in _STANDARD_DATA
    if hasattr(kind, "__del__") or hasattr(kind, "step_wait"):  # It may own files or processes.
        return False
    # A library's trained model may be large, and holds its environment.
    home = getattr(getattr(kind, "predict", None), "__module__", None)
    return home is None or home.startswith("qenv.") or _is_users(home)


@cache
def _is_users(module: str | None) -> bool:
    """Return whether a module is neither Python's nor a library's, in whatever folder that is."""
    package = str(module).partition(".")[0]
    if package in sys.stdlib_module_names or package in _LIBRARIES:
        return False
    file = getattr(sys.modules.get(package), "__file__", None)
    if file is None:
        return True
    folder = Path(file).parents[1 if Path(file).stem == "__init__" else 0]
    return not any(folder.glob("*.dist-info"))
