"""Independent copies of one system: the arrays that kernels work on, and their upkeep."""

import math
from typing import Any

import numpy as np

from qenv.arrays import Array, Floats, Ints
from qenv.errors import InputError, TooLargeError
from qenv.kernel.arrivals import pack_cycle, pack_trace
from qenv.kernel.calls import calls_for
from qenv.kernel.records import BUFFER_ROWS, ROW, ROW_WIDTH, RecordReader
from qenv.kernel.sampling import DISTRIBUTION, NEVER, pack_distribution
from qenv.kernel.state import (
    ENV,
    MAX_EVENTS_PER_STEP,
    NEEDS_ROOM,
    NO_JOB,
    QUEUE,
    RECORDS_FULL,
    SETUP,
    TOO_MANY_JOBS,
    Tables,
)
from qenv.kernel.tally import Meter, Tally
from qenv.models.base import MAX_JOBS, Model
from qenv.models.validation import MAX_MAGNITUDE, revalidated
from qenv.numerics import with_numpy_defaults
from qenv.traces.trace import Trace

MAX_STORED_JOBS = 2**26
_FIRST_JOBS_PER_QUEUE = 4
_VIEWS = "arrays", "_server_bytes", "_totals"


class Batch:
    """The state of `size` copies of a model, with the compiled calls that advance them."""

    @with_numpy_defaults
    def __init__(
        self, model: Model, size: int, *, weighted: bool = False, trace: Trace | None = None
    ) -> None:
        model = revalidated(model)
        lacks_sizes = trace is not None and bool(np.isnan(trace.sizes).any())
        self.calls = calls_for(model.system, bool(model.leaving_classes) or lacks_sizes)
        if trace is not None and lacks_sizes and not self.calls.dynamics.loss_kernel:
            raise InputError(f"{trace.source}: only a network can replay lost jobs without sizes")
        self._model, self.meter, self._has_trace = model, Meter(model), trace is not None
        tables = Tables()
        self.setup = _pack_setup(model, weighted, trace, tables)
        self.distributions = _pack_distributions(model, tables)
        self.settings = self.calls.dynamics.pack_settings(model, tables)
        self.tables = tables.to_array()
        self._reader: RecordReader | None = None
        self._first_record = len(self.tables)
        self.envs = np.zeros(size, ENV)
        self.queues = _make_queues(model, size, trace)
        records = self.calls.dynamics.server_records
        shape = (size, records(model)) if records else (size,)
        self.servers = np.zeros(shape, self.calls.dynamics.server_type)
        stores_jobs = self.calls.dynamics.stores_jobs
        self._stored = [k for k in range(model.class_count) if stores_jobs(k, weighted)]
        self._sentinels = size * len(self._stored)
        self.queues["sentinel"][:, self._stored] = 1 + np.arange(self._sentinels).reshape(size, -1)
        self.jobs = np.zeros(1 + self._sentinels, self.calls.dynamics.job_type)
        self.jobs["work"][NO_JOB] = math.inf  # So that the first job of an empty heap is never due.
        self._grow_store(1 + _FIRST_JOBS_PER_QUEUE * self._sentinels)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _VIEWS}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(with_own_arrays(state))
        self._gather_arrays()

    def seed(self, index: int | slice, generator: np.random.Generator) -> None:
        """Fix all the randomness of each env's next episodes with one draw from `generator`."""
        streams = self.envs["episode_stream"]
        streams[index] = generator.bit_generator.random_raw(streams[index].shape or None)

    def reset(self, chosen: Ints, states: Floats | None, observations: Array) -> None:
        """Start an episode in each chosen env from its state, or empty, and observe it."""
        if self._reader:
            self.flush_records()
            self._reader.forget(chosen)
        if states is None:
            states = np.zeros((len(chosen), observations.shape[1]))
        elif needed := int(states[:, self._stored].sum()):
            stored = int(self.queues["count"][:, self._stored].sum())
            free = len(self.jobs) - 1 - self._sentinels - stored
            if needed > free:
                self._grow_store(needed - free)
        self._server_bytes[chosen] = 0
        self.calls.reset_envs(*self.arrays, chosen, states, observations)

    def recover(self, status: int) -> None:
        """Make room for a paused step to go on, or raise the error that its status stands for."""
        if status == NEEDS_ROOM:
            self._grow_store(1)
        elif status == RECORDS_FULL:
            self.flush_records()
        elif status == TOO_MANY_JOBS:
            raise TooLargeError(
                f"the system holds {MAX_JOBS:,} jobs, the most that an observation can count;"
                " the policy is letting a queue run away, so reset the environment"
            )
        else:
            raise TooLargeError(
                f"one step took more than {MAX_EVENTS_PER_STEP:,} events; the model's rates are"
                " too far apart to simulate"
            )

    def record_jobs(self, reader: RecordReader, first_row: int = 0) -> None:
        """Hand `reader` a row for each job that leaves. Call it before an episode's first step."""
        self.flush_records()
        limits, classes = self._model.count_limits, self._model.classes
        most_at_once = 1 + sum(limits[k] for k, each in enumerate(classes) if each.lossy)
        # An event may also turn one job away, and so may each class as the next step begins.
        most_at_once += 2 * len(self._model.leaving_classes)
        buffer = np.zeros((BUFFER_ROWS + most_at_once) * ROW_WIDTH)
        self.tables = np.concatenate([self.tables[: self._first_record], buffer])
        self._gather_arrays()
        self._reader, self.envs["row"] = reader, first_row + np.arange(len(self.envs))
        self.setup["next_record"] = self._first_record
        self.setup["last_record"] = self._first_record + BUFFER_ROWS * ROW_WIDTH
        self.setup["keeps_records"] = True

    def flush_records(self) -> None:
        """Hand over the rows that the reader has not had yet."""
        if self._reader:
            rows = self.tables[self._first_record : self.setup["next_record"][0]].view(ROW)
            self._reader.read(rows)
            self.setup["next_record"] = self._first_record

    def oldest_arrivals(self) -> Floats:
        """Return when each env's oldest job joined its class, or the time now if it has none."""
        queues, now = self.queues, self.envs["now"][:, np.newaxis]
        stored = self.jobs["arrival"][self.jobs["next"][queues["sentinel"]]]
        oldest = np.where(queues["sentinel"] == NO_JOB, queues["head_arrival"], stored)
        return np.where(queues["count"] > 0, oldest, now).min(axis=1)

    def counts(self) -> Array:
        """Return each env's jobs by class, then any further counts that actions depend on."""
        counts, further = self.queues["count"], self.calls.dynamics.further_counts
        if further:
            counts = np.column_stack([counts, further(self._model, self.servers)])
        return counts

    def last_parts(self) -> Floats:
        """Return what each env's last step added to each part of the cost, unweighted."""
        parts, further = self.queues["part"], self.calls.dynamics.further_parts
        return np.hstack([parts, further(self._model, self.servers)]) if further else parts

    def action_masks(self) -> Array:
        """Return the model's action mask for each env."""
        return self._model.action_mask(self.counts())

    def last_action(self, index: int) -> Array:
        entries = int(self.setup["action_entries"][0])
        is_vector = self.calls.dynamics.server_records is not None
        return self.servers["action"][index, :entries] if is_vector else self.envs["action"][index]

    def tally(self) -> Tally:
        """Return a copy of every env's totals since its episode began."""
        return Tally(*(total.copy() for total in self._live_tally()))

    def measure(self, chosen: Ints) -> dict[str, Array]:
        """Return the cost and metrics of the chosen envs' episodes so far, and 0 for the rest."""
        measured = self.meter.measure(self._live_tally(), chosen)
        if self._has_trace:
            measured["drained_jobs"] = np.zeros(len(self.envs), np.int64)
            measured["drained_jobs"][chosen] = self.envs["drained"][chosen]
        return measured

    def _live_tally(self) -> Tally:
        return Tally(self.envs["now"] - self.envs["episode_start"], *self._totals)

    def _grow_store(self, at_least: int) -> None:
        old_size = len(self.jobs)
        if old_size + at_least > MAX_STORED_JOBS:
            raise TooLargeError(f"the envs together would store more than {MAX_STORED_JOBS:,} jobs")
        size = min(old_size + max(at_least, old_size // 2), MAX_STORED_JOBS)
        jobs: Array = np.zeros(size, self.jobs.dtype)
        jobs[:old_size] = self.jobs
        jobs["next"][old_size:-1] = np.arange(old_size + 1, size, dtype=np.uint32)
        jobs["next"][-1] = self.setup["free_job"][0]
        self.jobs = jobs
        self._gather_arrays()
        # Last, so that an interrupt leaves no index that points outside the store.
        self.setup["free_job"] = old_size

    def _gather_arrays(self) -> None:
        shared = self.setup, self.distributions, self.tables, self.jobs
        self.arrays = (*shared, self.envs, self.queues, self.servers, self.settings)
        # Views are made once, since a large vector environment ends an episode on most steps.
        self._server_bytes = self.servers.view(np.uint8).reshape(len(self.servers), -1)
        busy_times = self.calls.dynamics.busy_times(self._model, self.servers)
        self._totals = *(self.queues[name] for name in Tally._fields[1:-1]), busy_times


def with_own_arrays(state: dict[str, Any]) -> dict[str, Any]:
    """Return an object's unpickled state with a copy of each array.

    Pickle's protocol 5 can give arrays that are read-only, unaligned or shared with the original.
    """
    return {
        name: np.array(value, order="C") if isinstance(value, np.ndarray) else value
        for name, value in state.items()
    }


def _pack_setup(model: Model, weighted: bool, trace: Trace | None, tables: Tables) -> Array:
    setup = np.zeros(1, SETUP)
    setup["horizon"], setup["max_steps"] = math.inf, np.iinfo(np.int64).max
    setup["weighted"], setup["ages_at"] = weighted, len(model.observation_names())
    sizes = model.action_set.sizes
    setup["action_entries"], setup["action_sizes_at"] = len(sizes), tables.add(sizes)
    if cycle := model.cycle:
        setup["phase_at"], setup["period"] = len(model.count_names), cycle.period
        setup["cycle_at"], setup["cycle_pieces"] = pack_cycle(cycle, tables), len(cycle.factors)
    if trace is not None:
        if not max(trace.times[-1], np.nan_to_num(trace.sizes).max()) <= MAX_MAGNITUDE:
            raise InputError(f"{trace.source}: times and sizes should be at most {MAX_MAGNITUDE:g}")
        with_patience = bool(model.leaving_classes) or bool(np.isnan(trace.sizes).any())
        setup["trace_at"], setup["trace_length"] = (
            pack_trace(trace, tables, with_patience),
            len(trace),
        )
        setup["trace_start"], setup["trace_lap"] = trace.start, trace.lap if trace.repeats else 0
    return setup


def _pack_distributions(model: Model, tables: Tables) -> Array:
    distributions = [
        [
            pack_distribution(job_class.arrival_shape, 1 / job_class.arrival_rate, tables)
            if job_class.arrival_rate
            else NEVER,
            pack_distribution(job_class.service_shape, 1 / job_class.service_rate, tables),
        ]
        for job_class in model.classes
    ]
    return np.array(distributions, DISTRIBUTION)


def _make_queues(model: Model, size: int, trace: Trace | None) -> Array:
    queues = np.zeros((size, model.class_count), QUEUE)
    queues["job_class"] = np.arange(model.class_count)
    lossy = np.array([job_class.lossy for job_class in model.classes])
    queues["cost"], queues["per_job_time"] = model.class_costs, ~lossy
    # A loss costs one mean gap between arrivals, so that losses per unit time are the share lost.
    gaps = 1 / np.where(lossy, model.mean_arrival_rates, 1)
    if trace is not None and trace.times[-1] > 0:
        counts = np.bincount(trace.classes, minlength=model.class_count)
        gaps = trace.times[-1] / np.maximum(counts, 1)
    queues["per_loss"] = lossy * gaps
    return queues
