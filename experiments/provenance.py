"""What a result records so that it can be repeated: the command and the versions."""

import platform
import shlex
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar

_DISTRIBUTION = "qenv-rl"
_LIBRARIES = ("gymnasium", "numpy", "scipy", "numba", "stable-baselines3", "torch")

_command: ContextVar[str | None] = ContextVar("command", default=None)


@contextmanager
def invoked_as(arguments: Sequence[str]) -> Iterator[None]:
    """Remember the command line's arguments while it runs."""
    token = _command.set(shlex.join(["qenv", *arguments]))
    try:
        yield
    finally:
        _command.reset(token)


def current_command() -> str | None:
    """Return the shell command that is running, or None if qenv was called from Python."""
    return _command.get()


def qenv_version() -> str:
    """Return the installed version of qenv."""
    return _installed(_DISTRIBUTION)


def versions() -> dict[str, str]:
    """Return the versions that a result depends on, without importing the libraries."""
    libraries = {name: _installed(name) for name in _LIBRARIES}
    return {"qenv": qenv_version(), "python": platform.python_version(), **libraries}


def _installed(distribution: str) -> str:
    from importlib.metadata import PackageNotFoundError, version

    with suppress(PackageNotFoundError):
        return version(distribution)
    return "not installed"
