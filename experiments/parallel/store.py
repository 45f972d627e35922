"""Finished results on disk, one file to a task, so that a run can stop at any moment."""

import hashlib
import json
from pathlib import Path

from qenv.experiments.parallel.tasks import Result, Task, digest
from qenv.io.atomic import write_atomically

STORE_FORMAT_VERSION = 1


class Store:
    """A folder of results, each named after its task's inputs.

    It needs no lock: a file appears in one step, and two runs that write one name agree on it.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def load(self, task: Task) -> Result | None:
        """Return the task's result, or None if it is missing, damaged or from code since edited."""
        result = read_result(self._path(task), task.key)
        imported = (result or {}).get("imported", {})
        return result if all(checksum(Path(f)) == was for f, was in imported.items()) else None

    def save(self, task: Task, result: Result) -> None:
        record = {
            "format_version": STORE_FORMAT_VERSION,
            "inputs": task.inputs,
            "result": result,
            "checksum": digest([task.key, result]),
        }
        write_atomically(self._path(task), json.dumps(record) + "\n")

    def _path(self, task: Task) -> Path:
        return self.folder / f"{task.key}.json"


def checksum(file: Path) -> str | None:
    """Return a name for a file's content, or None if it cannot be read."""
    try:
        return hashlib.sha256(file.read_bytes()).hexdigest() if file.is_file() else None
    except (OSError, ValueError):
        return None


def read_result(path: Path, key: str) -> Result | None:
    """Return the result in a file, if it is whole and belongs to the task with this key."""
    try:
        record = json.loads(path.read_bytes())
        is_known_format = record["format_version"] == STORE_FORMAT_VERSION
        is_whole = is_known_format and record["checksum"] == digest([key, record["result"]])
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return None
    return record["result"] if is_whole else None
