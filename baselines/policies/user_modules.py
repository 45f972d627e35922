"""Running a user's file as a module, and keeping track of the modules of theirs that it imports."""

import hashlib
import importlib.util
import sys
import sysconfig
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.machinery import SourceFileLoader
from pathlib import Path
from traceback import extract_tb
from types import ModuleType

from qenv.errors import InputError

_PREFIX = "_qenv_user_"


def run_file(file: str) -> ModuleType:
    """Return the module of a file, which is run once for each content that it has."""
    path = existing_file(file).resolve()
    _prefer_neighbours(path.parent)
    name = _PREFIX + hashlib.sha256(bytes(path) + path.read_bytes()).hexdigest()[:16]
    if name in sys.modules:
        return sys.modules[name]
    loader = SourceFileLoader(name, str(path))
    spec = importlib.util.spec_from_file_location(name, path, loader=loader)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        # Compiled here, so that no __pycache__ appears among the user's files.
        exec(loader.source_to_code(path.read_bytes(), str(path)), vars(module))
    except (Exception, SystemExit) as error:
        del sys.modules[name]
        lines = [at.lineno for at in extract_tb(error.__traceback__) if at.filename == str(path)]
        where = f", line {lines[-1]}" if lines else ""
        raise InputError(f"{file}{where}: raised {type(error).__name__}: {error}") from None
    return module


def existing_file(file: str) -> Path:
    """Return the path of a file that can be read, or say why it cannot."""
    try:
        Path(file).open("rb").close()
    except OSError as error:
        raise InputError(f"{file}: cannot be read: {error.strerror or error}") from None
    return Path(file)


def _prefer_neighbours(folder: Path) -> None:
    """Let a file import its neighbours: after the libraries, but before another file's."""
    place = 1 + max(k for k, entry in enumerate(sys.path) if _is_library(Path(entry)))
    if str(folder) in sys.path[: place + 1]:
        return
    others = [entry for entry in sys.path[place:] if entry != str(folder)]
    sys.path[place:] = [str(folder), *others]
    for name, file in _users_modules().items():
        twin = folder / name.partition(".")[0]
        if (twin.is_dir() or twin.with_suffix(".py").exists()) and any(
            file.is_relative_to(other) for other in others
        ):
            del sys.modules[name]


@contextmanager
def fresh_imports(files: Sequence[Path]) -> Iterator[list[Path]]:
    """Forget, after the block, what it imported from beside `files`: a worker outlives an edit.

    The list that is yielded is then filled with the user's further files that were in use.
    """
    before, used = set(sys.modules), list[Path]()
    try:
        yield used
    finally:
        for name, file in _users_modules().items() if files else ():
            if not name.startswith(_PREFIX):
                used.append(file)
            if name not in before and any(file.is_relative_to(f.resolve().parent) for f in files):
                del sys.modules[name]


def _users_modules() -> dict[str, Path]:
    # By way of `__dict__`, since a lazy module answers to any attribute.
    files = {n: getattr(m, "__dict__", {}).get("__file__") for n, m in list(sys.modules.items())}
    return {
        name: Path(file)
        for name, file in files.items()
        if name.partition(".")[0] not in ("qenv", "__main__", "__mp_main__")
        if isinstance(file, str) and file.lower().endswith(".py") and Path(file).is_absolute()
        if not _is_library(Path(file))
    }


def _is_library(path: Path) -> bool:
    is_installed = "site-packages" in path.parts or "dist-packages" in path.parts
    return is_installed or path.is_relative_to(sysconfig.get_path("stdlib"))
