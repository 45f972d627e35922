"""What cluster schedulers' logs mean: their usual columns, and which of their rows are no jobs."""

import re
from collections.abc import Callable, Collection

import numpy as np

from qenv.arrays import Array, Floats, Ints
from qenv.models.base import Model
from qenv.traces.columns import PADDING, Rows, Table, header_key
from qenv.traces.expressions import Selection

SWF_FIELDS = (
    *("job", "submit_time", "wait_time", "run_time", "processors", "cpu_time", "memory"),
    *("requested_processors", "requested_time", "requested_memory", "status", "user", "group"),
    *("executable", "queue", "partition", "preceding_job", "think_time"),
)
SWF_UNKNOWN = re.compile(r"-1(\.0*)?")
SLURM_NAMES = frozenset({"submit", "elapsed", "elapsedraw"})

_STEP = re.compile(r"(\d+(?:[_+]\d+)*)\.(?:(\d+)(?:\+\d*)?|batch|extern|interactive|[a-z]*\+)")
_NAMED_STEPS = ("batch", "extern", "interactive")
_NO_TIME = ("", "none", "unknown")
_NO_LENGTH = re.compile("[-0:.]+")
_NEVER_RAN = ("CANCELLED", "DEADLINE", "BOOT_FAIL", "REVOKED")
_STEPS = "job steps"
_ONE_SERVER = "a job takes one server, and the processors that it had are ignored"
_CUT = "was cut to the width of its column, so {}; export with sacct -P"


class Dialect:
    """What is known of a table beyond its cells. Any table may list Slurm's job steps."""

    title: str | None = None
    pair_unit: str | None = None
    """The unit of the first number in a size such as 05:30."""
    decimal: str | None = None
    unit: str | None = None
    has_missing_labels = True
    """Whether a class such as NULL stands for none."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._at = {header_key(name): k for k, name in reversed(list(enumerate(table.names)))}
        self.job_id: int | None = None
        self._label: int | None = None

    @property
    def default_columns(self) -> dict[str, str]:
        return {}

    def choose_columns(self, selection: Selection) -> list[int]:
        """Return the columns for `leave_out_others`."""
        self.job_id, self._label = self._find_job_id(selection.valued), selection.label
        return [] if self.job_id is None else [self.job_id]

    def leave_out_others(self, rows: Rows) -> list[str]:
        """Leave out the rows that are no jobs, and return any doubts about the rest."""
        if self.job_id is not None:
            cells = rows.column(self.job_id).texts
            if "." in "".join(cells):
                ids = [cell.strip(PADDING) for cell in cells]
                known = set(ids)
                # Without its job, 201.0 may be a job's own number that was stored as a float.
                steps = (_STEP.fullmatch(each) if "." in each else None for each in ids)
                is_step = [step is not None and (not step[2] or step[1] in known) for step in steps]
                rows.leave_out(np.array(is_step), _STEPS)
        return []

    def find_lost(self, rows: Rows) -> Array | None:
        """Return which jobs were lost, if such a table says so and still gives their sizes."""
        return None

    def refuse_cut_labels(self, rows: Rows) -> None:
        """Refuse classes that end in the + with which sacct marks a text that it has cut."""

    def check_arrivals(
        self, rows: Rows, times: Floats, classes: Ints, model: Model | None
    ) -> str | None:
        """Return a warning if some rows of such a log are no arrivals from outside."""
        return None

    def _present(self, *keys: str) -> list[int]:
        return [self._at[key] for key in keys if key in self._at]

    def _find_job_id(self, valued: Collection[int]) -> int | None:
        table = self._table
        for position in range(len(table.names)):
            steps = filter(None, map(_STEP.fullmatch, map(str.strip, table.head(position))))
            if any(step[0].endswith(_NAMED_STEPS) for step in steps):
                return position
        if named := self._present("jobid", "jobidraw"):
            return named[0]
        # `sacct --noheader` prints the id first, unless it is told otherwise.
        is_bare = table.separator == "|" and table.names[:1] == ["1"]
        return 0 if is_bare and 0 not in valued else None


class _Slurm(Dialect):
    title, pair_unit = "Slurm's sacct", "minutes"

    @property
    def default_columns(self) -> dict[str, str]:
        names = {key: self._table.names[position].strip() for key, position in self._at.items()}
        columns = {
            "time": names.get("submit"),
            "class": names.get("partition"),
            "size": names.get("elapsed") or names.get("elapsedraw"),
        }
        if "start" in names and "submit" in names:
            columns["wait"] = f"{names['start']}-{names['submit']}"
        else:
            columns["wait"] = names.get("planned") or names.get("reserved")
        if "start" in names and "end" in names:
            columns["size"] = columns["size"] or f"{names['end']}-{names['start']}"
        return {role: name for role, name in columns.items() if name and role not in names}

    def choose_columns(self, selection: Selection) -> list[int]:
        keys = "partition", "user", "jobname", "state", "start", "end", "elapsed", "elapsedraw"
        return super().choose_columns(selection) + self._present(*keys)

    def leave_out_others(self, rows: Rows) -> list[str]:
        def texts(key: str) -> list[str]:
            return rows.column(self._at[key]).texts if key in self._at else ["?"] * len(rows)

        def has(key: str, *values: str) -> Array:
            # Times seldom repeat, so this is quicker than `Column.test`.
            return np.array([text.strip().lower() in values for text in texts(key)])

        def meets(key: str, predicate: Callable[[str], object]) -> Array:
            if key not in self._at:
                return np.zeros(len(rows), bool)
            return rows.column(self._at[key]).test(predicate)

        def state(*values: str) -> Array:
            return meets("state", lambda cell: cell.upper().startswith(values))

        doubts = [*super().leave_out_others(rows), _ONE_SERVER]
        can_tell = self._present("partition", "user")
        if self.job_id is None or self._table.is_aligned:
            is_step = has("partition", "") | has("user", "")
            is_named_so = self.job_id is None and has("jobname", *_NAMED_STEPS)
            rows.leave_out(is_step | is_named_so, _STEPS)
        if self.job_id is None and not can_tell:
            doubts.append("without JobID, job steps cannot be told from jobs; export with sacct -X")
        # A job that waits in several partitions lists them all, until it starts in one.
        is_dropped = state(*_NEVER_RAN) | meets("partition", lambda cell: "," in cell)
        if is_dropped.any():
            is_instant = np.array(texts("start")) == texts("end") if self._has_ends else False
            is_dropped &= (
                is_instant | meets("elapsed", _NO_LENGTH.fullmatch) | has("elapsedraw", "0")
            )
        rows.leave_out(has("start", *_NO_TIME) | state("PENDING") | is_dropped, "never started")
        rows.leave_out(has("end", *_NO_TIME) | state("RUNNING", "SUSPENDED"), "not finished")
        if not can_tell:
            self._refuse_cut(rows, self.job_id, "job steps cannot be told from jobs")
        return doubts

    def refuse_cut_labels(self, rows: Rows) -> None:
        self._refuse_cut(rows, self._label, "classes may merge (--columns class=none has none)")

    @property
    def _has_ends(self) -> bool:
        return len(self._present("start", "end")) == 2

    def _refuse_cut(self, rows: Rows, position: int | None, harm: str) -> None:
        if self._table.is_aligned and position is not None:
            column = rows.column(position)
            if (is_cut := column.test(lambda cell: cell.endswith("+"))).any():
                raise column.error(int(np.argmax(is_cut)), _CUT.format(harm))


class _Swf(Dialect):
    title, decimal, unit = "the Standard Workload Format", ".", "seconds"

    @property
    def default_columns(self) -> dict[str, str]:
        return {"time": "submit_time", "class": "queue", "size": "run_time", "wait": "wait_time"}

    def choose_columns(self, selection: Selection) -> list[int]:
        self.job_id = self._at["job"]
        return self._present("job", "submit_time", "run_time", "status")

    def leave_out_others(self, rows: Rows) -> list[str]:
        is_part = rows.column(self._at["status"]).test(re.compile(r"[234](\.0*)?").fullmatch)
        if is_part.any():
            # A job that ran in parts has a line for each, beside one for the whole.
            jobs = np.array(rows.column(self._at["job"]).texts)
            rows.leave_out(is_part & np.isin(jobs, jobs[~is_part]), "parts of other jobs")
        for field in ("submit_time", "run_time"):
            cells = rows.column(self._at[field]).texts
            is_unknown = np.array(
                [cell[:1] == "-" and bool(SWF_UNKNOWN.fullmatch(cell)) for cell in cells]
            )
            rows.leave_out(is_unknown, f"with a {field.replace('_', ' ')} of -1")
        return [_ONE_SERVER]


def dialect_of(table: Table) -> Dialect:
    """Return what the names of a table's columns say about it."""
    keys = set(map(header_key, table.names))
    if tuple(table.names) == SWF_FIELDS:
        return _Swf(table)
    has_size = bool(keys & {"elapsed", "elapsedraw"}) or keys >= {"start", "end"}
    has_marks = table.separator == "|" or bool(keys & {"jobid", "jobidraw", "partition"})
    is_slurm = has_size and has_marks and ("submit" in keys or "elapsed" in keys)
    return _Slurm(table) if is_slurm else Dialect(table)
