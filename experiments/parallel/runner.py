"""Running the tasks whose results are not stored yet."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

from qenv.errors import InputError
from qenv.experiments.cli.terminal import Progress
from qenv.experiments.parallel.cluster import check_cluster, run_on_cluster
from qenv.experiments.parallel.pool import count_cores, run_on_pool
from qenv.experiments.parallel.store import Store
from qenv.experiments.parallel.tasks import Outcome, Task, attempt, is_plain
from qenv.experiments.results.provenance import current_command, versions
from qenv.models.validation import check_whole

MAX_WORKERS, MAX_TIMEOUT = 256, 1_000_000


class Failure(NamedTuple):
    """A task that gave no result. The next run tries it again."""

    task: str
    error: str
    traceback: str | None


@dataclass(frozen=True)
class Finished:
    """What came of a run. Index it with a task for that task's outcome."""

    outcomes: dict[str, Outcome]
    failures: tuple[Failure, ...]
    reused: int
    """How many results came from the store."""

    def __getitem__(self, task: Task) -> Outcome:
        return self.outcomes[task.key]

    @property
    def counts(self) -> dict[str, int]:
        failed = len(self.failures)
        ran = len(self.outcomes) - self.reused - failed
        return {"ran": ran, "reused": self.reused, "failed": failed}


def describe_run(failures: Iterable[Failure], counts: dict[str, int]) -> dict[str, Any]:
    """Return how a run went and what repeats it, as the last fields of its JSON."""
    return {
        "failures": [failure._asdict() for failure in failures],
        "tasks": counts,
        "command": current_command(),
        "versions": versions(),
    }


class Runner:
    """Where tasks run: on `workers` local processes (by default one to a core), or on Dask.

    `client` is a Dask `Client`, or the address of a scheduler. `timeout` is for the planner to put
    on the tasks that it covers.
    """

    def __init__(
        self,
        workers: int | None = None,
        client: Any = None,
        progress: Progress | None = None,
        timeout: float | None = None,
    ) -> None:
        if timeout is not None and not (isinstance(timeout, Real) and 0 < timeout <= MAX_TIMEOUT):
            raise InputError(
                f"timeout: should be from 0 to {MAX_TIMEOUT:,} seconds, got {timeout!r}"
            )
        self.timeout = timeout and float(timeout)
        self.needs_workers = any(each is not None for each in (workers, client, timeout))
        if client is not None and workers is not None:
            raise InputError("give a number of workers or a Dask scheduler, not both")
        if client is not None:
            check_cluster(client)
        elif workers is not None and check_whole("workers", workers, 1) > MAX_WORKERS:
            raise InputError(f"workers: should be at most {MAX_WORKERS}, got {workers}")
        self._workers = int(workers or min(count_cores(), MAX_WORKERS))
        self._client, self._progress = client, progress or (lambda done, total: None)

    def run_here(self, tasks: Sequence[Task]) -> Iterator[Outcome]:
        """Carry out tasks in this process, one by one. Their function must take `progress`."""

        def share_done(index: int, done: int, total: int) -> None:
            self._progress(100 * index + 100 * done // max(total, 1), 100 * len(tasks))

        for index, task in enumerate(tasks):
            progress = partial(share_done, index)
            yield attempt(partial(task.function, **task.arguments, progress=progress))
            progress(1, 1)

    def run(self, tasks: Iterable[Task], store: Store | None = None) -> Finished:
        """Start the tasks in order, equal ones once, and store each result as it arrives."""
        distinct = {task.key: task for task in tasks}
        stored = {key: store.load(task) for key, task in distinct.items()} if store else {}
        outcomes = {key: Outcome(result) for key, result in stored.items() if result is not None}
        reused = len(outcomes)
        self._progress(reused, len(distinct))
        if missing := [task for key, task in distinct.items() if key not in outcomes]:
            arrivals = (
                run_on_pool(missing, self._workers)
                if self._client is None
                else run_on_cluster(missing, self._client)
            )
            with closing(arrivals):
                for task, outcome in arrivals:
                    if store and is_plain(task.inputs) and outcome.result is not None:
                        store.save(task, outcome.result)
                    outcomes[task.key] = outcome
                    self._progress(len(outcomes), len(distinct))
        failures = (
            Failure(task.label, outcome.error, outcome.traceback)
            for task in missing
            if (outcome := outcomes[task.key]).error is not None
        )
        return Finished(outcomes, tuple(failures), reused)
