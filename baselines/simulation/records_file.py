"""Writing what each job went through to a CSV file, in order of arrival."""

import os
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from qenv.arrays import Array
from qenv.baselines.simulation.plan import Replications, affordable_jobs, job_pace, step_budget
from qenv.envs.job_records import KeptRecords, by_arrival, csv_header, csv_lines
from qenv.io.atomic import atomic_path
from qenv.models.base import Model

_JOBS_PER_STRETCH, _MOST_STRETCHES = 20_000, 1000


def write_records(path: str | os.PathLike[str], model: Model, parts: Iterable[Array]) -> int:
    """Write rows that come in parts, each later than the last, and return how many there were."""
    written = 0
    with atomic_path(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        file.write(csv_header(model))
        for rows in parts:
            file.writelines(csv_lines(model, by_arrival(rows)))
            written += len(rows)
    return written


def run_for_records(
    model: Model, start: Callable[[int, list[float]], Replications], jobs: int, is_stable: bool
) -> Iterator[Array]:
    """Yield the rows of one run from empty, each as soon as all that came before it have left."""
    count = affordable_jobs(model, jobs)
    stretches = min(int(count // _JOBS_PER_STRETCH) + 1, _MOST_STRETCHES)
    times = np.linspace(0, count / job_pace(model), stretches + 1)[1:].tolist()
    runs, kept = start(1, times), KeptRecords(1)
    (batch,) = runs.batches
    batch.record_jobs(kept)
    for time in times:
        budget = step_budget(runs, time * model.throughputs.sum(), is_stable)
        if runs.totals_at(time, budget) is None:
            break
        batch.flush_records()
        rows = kept.rows()
        is_ready = rows["arrival"] < batch.oldest_arrivals()[0]
        yield rows[is_ready]
        kept.forget(np.zeros(1, np.int64))
        kept.read(rows[~is_ready])
    batch.flush_records()
    yield kept.rows()
