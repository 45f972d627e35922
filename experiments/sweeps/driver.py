"""`sweep`: run a study, and gather its rows in one tidy table."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qenv.experiments.cli.terminal import Progress
from qenv.experiments.parallel.runner import Failure, Runner, describe_run
from qenv.experiments.pipeline.resumable import (
    CURVES,
    TABLE,
    TIMINGS,
    ResumableFolder,
    Run,
    carry_out,
)
from qenv.experiments.pipeline.rows import Row, flat_rows, to_frame
from qenv.experiments.pipeline.scoring import Scoring
from qenv.experiments.pipeline.summaries import curve_rows
from qenv.experiments.report.documents import to_csv, to_json
from qenv.experiments.results.folders import REPORT, RESULTS, Content, table_files
from qenv.experiments.sweeps.grid import as_cell
from qenv.experiments.sweeps.study import Study, StudyLike, load_study
from qenv.numerics import with_numpy_defaults

if TYPE_CHECKING:
    import pandas as pd

_TIMES = ("training_cpu_seconds", "scoring_cpu_seconds")


@dataclass(frozen=True)
class SweepResult:
    """A row for each scenario, point of the grid, policy or agent, and seed.

    `rows` are the same wherever the study ran; `timings` holds what is not. `counts` says how many
    tasks ran, were reused from the store, or failed, and `folder` is where the files went.
    """

    study: Study
    rows: Sequence[Row]
    timings: Sequence[Row]
    failures: Sequence[Failure]
    counts: dict[str, int]
    folder: Path | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain data that is valid JSON."""
        return {
            "title": _title(self.study),
            "study": self.study.to_dict(),
            "rows": list(self.rows),
            **describe_run(self.failures, self.counts),
        }

    def to_frame(self) -> "pd.DataFrame":
        """Return the rows, with one column for each number."""
        return to_frame(self.rows)

    def _repr_html_(self) -> str:
        from qenv.experiments.sweeps.report import overviews

        return "".join(table.to_html() for table in overviews(self.study, self.rows))

    def __repr__(self) -> str:
        return f"<{_title(self.study)}: {len(self.rows)} rows, {len(self.failures)} failed tasks>"


@with_numpy_defaults
def sweep(
    study: StudyLike,
    out: str | os.PathLike[str] | None = None,
    *,
    workers: int | None = None,
    client: Any = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    timeout: float | None = None,
    online: bool = False,
) -> SweepResult:
    """Run a study. A task that fails stops no other: look at the result's `failures`.

    Args:
        study: A study file, or a mapping with its fields.
        out: A folder for the table, the plots and the report. Results are stored there as they
            finish, so a second call runs only what is missing.
        workers: How many local processes to use; by default one to a core.
        client: A Dask `Client` or a scheduler's address, in place of local processes.
        overwrite: Whether `out` may replace the results of another run.
        progress: Called now and then as `progress(done, total)`.
        timeout: The seconds after which a run is stopped, and fails.
        online: Whether to take the online track, as the study's own `online` does.
    """
    runner, checked = Runner(workers, client, progress, timeout), load_study(study, online)
    folder = None if out is None else ResumableFolder(out, _title(checked), overwrite)
    runs = list(_list_runs(checked, runner.timeout))
    rows, results, _, finished = carry_out(runs, runner, folder)
    timings = [
        run.head | {name: own.get(name) for name in _TIMES}
        for run, own in zip(runs, results, strict=True)
    ]
    result = SweepResult(checked, rows, timings, finished.failures, finished.counts)
    return result if folder is None else replace(result, folder=folder.write(_files(result)))


def _title(study: Study) -> str:
    return f"Sweep: {study.file.name}"


def _list_runs(study: Study, timeout: float | None) -> Iterator[Run]:
    file = study.file
    for case, settings, entries in study.points:
        place = {"scenario": case.model.title} | {k: as_cell(v) for k, v in settings.items()}
        for entry in entries:
            for seed in file.seeds:
                scoring = Scoring.of(file.method, seed, file.jobs, bool(file.online))
                task = case.run_task(entry, seed, scoring, timeout)
                yield Run(place | {"policy": entry.label, "seed": seed}, case, task)


def _files(result: SweepResult) -> dict[str, Content]:
    from qenv.experiments.sweeps.charts import draw_charts
    from qenv.experiments.sweeps.report import overviews, sweep_report, verdict

    charts = draw_charts(result.study, result.rows)
    document = result.to_dict() | {"plots": list(charts.pictures)}
    report = sweep_report(_title(result.study), result.study, result.rows, result.failures, charts)
    return {
        **{name: picture.png for name, picture in charts.pictures.items()},
        **table_files([verdict(result.study, result.rows)], overviews(result.study, result.rows)),
        TABLE: to_csv(flat_rows(result.rows)),
        CURVES: to_csv(curve_rows(result.rows)),
        TIMINGS: to_csv(result.timings),
        REPORT: report.to_html(),
        RESULTS: to_json(document),
    }
