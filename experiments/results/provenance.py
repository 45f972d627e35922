"""What a result records so that it can be repeated: the command and the versions."""

import hashlib
import platform
import shlex
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from pathlib import Path

from qenv import __version__

_LIBRARIES = ("gymnasium", "numpy", "scipy", "numba", "stable-baselines3", "torch")

_arguments: ContextVar[Sequence[str] | None] = ContextVar("arguments", default=None)


@contextmanager
def invoked_as(arguments: Sequence[str]) -> Iterator[None]:
    """Remember the command line's arguments while it runs."""
    token = _arguments.set(arguments)
    try:
        yield
    finally:
        _arguments.reset(token)


def current_command() -> str | None:
    """Return the shell command that is running, or None if qenv was called from Python."""
    arguments = _arguments.get()
    return None if arguments is None else shlex.join(["qenv", *arguments])


def command_to_repeat() -> str | None:
    """Return the running command without its output, which a second run would find taken."""
    if (arguments := _arguments.get()) is None:
        return None
    kept = [
        argument
        for before, argument in zip(["", *arguments], arguments, strict=False)
        if before != "--out"
        and argument.partition("=")[0] not in ("--out", "--overwrite", "--json")
    ]
    return shlex.join(["qenv", *kept])


def versions() -> dict[str, str]:
    """Return the versions that a result depends on, without importing the libraries."""
    libraries = {name: _installed(name) for name in _LIBRARIES}
    return {"qenv": __version__, "python": platform.python_version(), **libraries}


@cache
def code_digest() -> str:
    """Return a name for qenv's code as it is on disk, which any edit changes."""
    total = hashlib.sha256()
    for package in "qenv", "qenv.baselines", "qenv.agents", "qenv.experiments":
        folder = Path(import_module(package).__path__[0])
        # A checkout links to the later folders from the first, and an installation holds them.
        files = {file.relative_to(folder).as_posix(): file for file in folder.rglob("*.py")}
        for name in sorted(files):
            if not name.startswith(("baselines/", "agents/", "experiments/")):
                total.update(name.encode() + files[name].read_bytes().replace(b"\r\n", b"\n"))
    return total.hexdigest()[:16]


@cache
def _installed(distribution: str) -> str:
    from importlib.metadata import PackageNotFoundError, version

    with suppress(PackageNotFoundError):
        return version(distribution)
    return "not installed"
