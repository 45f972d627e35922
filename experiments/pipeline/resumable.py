"""Many runs on workers, with an output folder from which they can be resumed."""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock

from qenv.errors import QenvError
from qenv.experiments.parallel.runner import Finished, Runner
from qenv.experiments.parallel.store import Store
from qenv.experiments.parallel.tasks import Outcome, Result, Task
from qenv.experiments.pipeline.rows import MISFIT, Row, finish_rows, policy_files, unscored_row
from qenv.experiments.pipeline.runs import Case
from qenv.experiments.results.folders import FILES, RESULTS, Content, OutputFolder, file_stem
from qenv.io.atomic import write_atomically

STORE, POLICIES = "store", "policies"
TABLE, CURVES, TIMINGS = "results.csv", "curves.csv", "timings.csv"


class Run(NamedTuple):
    """The first columns of a row, and the task that gives the rest, or why none can."""

    head: Row
    case: Case
    task: Task | QenvError


class ResumableFolder:
    """Holds a store, and the files made from it. They may be made again under the same `title`.

    That loses no result, since nothing is ever taken out of the store. Files of any other run are
    replaced only with `overwrite`.
    """

    def __init__(self, path: str | os.PathLike[str], title: str, overwrite: bool) -> None:
        self.path, self.store = Path(path), Store(Path(path) / STORE)
        self._title, self._overwrite = title, overwrite
        self._output()

    def keep_policy(self, row: Row, outcome: Outcome) -> None:
        """Write the policy that a run trained. Its content is in its name, so none is replaced."""
        if not (files := (outcome.result or {}).get("files")):
            return
        content = json.dumps(files).encode()
        words = file_stem(row["scenario"]), file_stem(row["policy"]), f"seed{row['seed']}"
        stem = f"{POLICIES}/{'-'.join(words)}-{hashlib.sha256(content).hexdigest()[:8]}"
        for name, file in policy_files(row, outcome, stem).items():
            if not (self.path / name).exists():
                write_atomically(self.path / name, file)

    def write(self, files: Mapping[str, Content]) -> Path:
        """Write the files as one set, even if another run on the folder ends at the same time."""
        self.store.folder.mkdir(parents=True, exist_ok=True)
        with FileLock(self.store.folder / ".lock"):
            stale = [name for name in self._earlier().get("plots", []) if name not in files]
            written = self._output().write(files)
            for plot in self.path.glob("*.png"):
                if plot.name in stale:
                    plot.unlink()
        return written

    def _output(self) -> OutputFolder:
        earlier = self._earlier()
        # With a store but no readable results, a run was killed as it wrote.
        is_ours = earlier.get("title") == self._title if earlier else self.store.folder.is_dir()
        overwrite = is_ours or self._overwrite
        names = *FILES, TABLE, CURVES, TIMINGS
        return OutputFolder(self.path, self._title, overwrite=overwrite, names=names)

    def _earlier(self) -> dict:
        try:
            document = json.loads((self.path / RESULTS).read_bytes())
        except (OSError, ValueError):
            return {}
        return document if isinstance(document, dict) else {}


def carry_out(
    runs: Sequence[Run], runner: Runner, folder: ResumableFolder | None
) -> tuple[list[Row], list[Result], dict[Case, Result], Finished]:
    """Return each run's row and its task's result, each model's optimum, and how it all went."""
    planned = [(run.case, run.task) for run in runs if isinstance(run.task, Task)]
    optima = {case: case.optimum_task for case, _ in planned}
    # Training takes longest, so it starts first and leaves no worker busy alone at the end.
    tasks = sorted((task for _, task in planned), key=lambda t: not t.arguments["entry"].training)
    finished = runner.run([*tasks, *optima.values()], folder.store if folder else None)
    best = {case: finished[task].result or {} for case, task in optima.items()}
    outcomes = [
        finished[task]
        if isinstance(task, Task)
        else Outcome({"row": unscored_row(MISFIT, str(task))})
        for _, _, task in runs
    ]
    by_case: dict[Case, list[tuple[Row, Outcome]]] = {run.case: [] for run in runs}
    for run, outcome in zip(runs, outcomes, strict=True):
        by_case[run.case].append((run.head, outcome))
    finishing = {case: iter(finish_rows(own, best.get(case))) for case, own in by_case.items()}
    rows = [next(finishing[run.case]) for run in runs]
    for row, outcome in zip(rows, outcomes, strict=True):
        if folder:
            folder.keep_policy(row, outcome)
    return rows, [outcome.result or {} for outcome in outcomes], best, finished
