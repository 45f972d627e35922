"""Where runs write: checked before the work, filled in one step, never over another run."""

import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Callable, Iterable, Mapping
from datetime import datetime
from itertools import chain, count
from pathlib import Path

from qenv.errors import InputError
from qenv.experiments.report.blocks import Table, escape_markdown
from qenv.io.atomic import write_atomically

RUNS = Path("runs")
REPORT, RESULTS, MARKDOWN, LATEX = "report.html", "results.json", "table.md", "table.tex"
FILES = (REPORT, RESULTS, MARKDOWN, LATEX)

Content = str | bytes | Callable[[Path], object]
"""A file's text, its bytes, or a function that writes it to a given path."""


class OutputFolder:
    """The folder for one run's files. Make it before the work starts, to hear of trouble early.

    With no `path` it is a new folder under runs/, named after `label`. A given folder may hold
    other files, but none of `names` unless `overwrite` is set. Nothing is created until `write`.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | None,
        label: str,
        *,
        overwrite: bool = False,
        names: Iterable[str] = (REPORT, RESULTS),
    ) -> None:
        self._is_chosen = path is not None
        self._overwrite = overwrite and self._is_chosen
        stamp = f"{datetime.now():%Y%m%d-%H%M%S}"
        self.path = RUNS / f"{file_stem(label)}-{stamp}" if path is None else Path(path)
        _check_writable(self.path, self.path)
        if self._is_chosen:
            for name in names:
                check_output_file(self.path / name, overwrite=overwrite)

    def write(self, files: Mapping[str, Content]) -> Path:
        """Write the files, by name, and return the folder that holds them.

        If another run took the folder meanwhile, they go to a numbered folder beside it.
        """
        home = self.path if self._is_chosen and self.path.is_dir() else self.path.parent
        draft = home / f".draft-{secrets.token_hex(4)}"
        try:
            draft.mkdir(parents=True)
            for name, content in files.items():
                if callable(content):
                    content(draft / name)
                else:
                    write_atomically(draft / name, content)
            self.path = self._publish(draft)
        except OSError as error:
            raise _unwritable(self.path, error) from None
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        return self.path

    def _publish(self, draft: Path) -> Path:
        if self._is_chosen and self.path.is_dir():
            # The results go last, so whoever finds them finds the rest.
            files = sorted(draft.iterdir(), key=lambda file: file.name == RESULTS)
            if self._overwrite or not any((self.path / file.name).exists() for file in files):
                for file in files:
                    file.replace(self.path / file.name)
                return self.path
        target = self.path
        numbers = count(2)
        while not _claim(draft, target):
            target = Path(f"{self.path.resolve()}-{next(numbers)}")
        return target


def _claim(draft: Path, target: Path) -> bool:
    if os.path.lexists(target):
        return False
    try:
        draft.rename(target)
    except OSError:
        if not target.exists():
            raise
        return False
    return True


def table_files(remarks: Iterable[str], tables: Iterable[Table]) -> dict[str, str]:
    """Return the tables for a paper. The remarks, such as a verdict and warnings, come first."""
    remarks, tables = list(map(escape_markdown, remarks)), list(tables)
    return {
        MARKDOWN: "\n\n".join([*remarks, *(table.to_markdown() for table in tables)]) + "\n",
        LATEX: "\n\n".join([*(f"% {r}" for r in remarks), *(t.to_latex() for t in tables)]) + "\n",
    }


def check_output_file(path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
    """Return the path of a file to be written later, or say now why it cannot be."""
    path = Path(path)
    _check_writable(path.parent, path)
    try:
        if path.is_dir():
            raise InputError(f"{path}: is a folder, where a file is to be written")
        if path.exists() and not overwrite:
            raise InputError(f"{path}: already exists; choose another --out, or pass --overwrite")
    except OSError as error:
        raise _unwritable(path, error) from None
    return path


def free_path(path: Path) -> Path:
    """Return `path`, or a numbered one beside it if another run has taken it meanwhile."""
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in count(2))
    return next(each for each in chain([path], numbered) if not os.path.lexists(each))


def _check_writable(folder: Path, named: Path) -> None:
    try:
        nearest = next(p for p in (folder, *folder.parents) if p.exists() or p.is_symlink())
        if not nearest.is_dir():
            raise InputError(f"{named}: cannot be written: {nearest} is not a folder")
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise _unwritable(named, error) from None


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(f"{path}: cannot be written: {error.strerror or error}")


def file_stem(label: str) -> str:
    """Return a name that is safe as part of a path, whatever the label holds.

    >>> file_stem("../My shop: Monday")
    'My-shop-Monday'
    """
    return re.sub(r"\W+", "-", label)[:50].strip("-") or "run"
