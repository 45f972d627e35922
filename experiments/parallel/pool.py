"""Worker processes on this machine.

The standard library's pools cannot say which task a dead worker held: one fails every task, and
the other hangs. Here each worker has its own pipe and one task at a time.
"""

import ctypes
import faulthandler
import multiprocessing
import os
import signal
import sys
import tempfile
import threading
import time
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection, wait
from pathlib import Path
from types import ModuleType

from qenv.experiments.parallel.tasks import Outcome, Task, children_allowed, perform

_THREAD_COUNTS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)
_PR_SET_PDEATHSIG = 1
_LOOK_SECONDS = 1.0
_MOST_HANDLES = 60
"""Windows cannot wait on many more pipes at once, so any others are polled, every so often."""
_POLL_SECONDS = 0.02
_GRACE_SECONDS = 0.5


def count_cores() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_on_pool(tasks: Sequence[Task], size: int) -> Generator[tuple[Task, Outcome], None, None]:
    """Yield each task with its outcome as it finishes. Closing the generator stops the workers."""
    waiting, workers = deque(tasks), []
    try:
        for _ in range(min(size, len(tasks))):
            workers.append(_Worker())
        for function, *arguments in dict.fromkeys(call for t in tasks for call in t.warm_ups):
            function(*arguments)
        for worker in workers:
            worker.give(waiting.popleft())
        while busy := [worker for worker in workers if worker.task]:
            # A process that a task forked may hold a dead worker's pipe open, so look now and then.
            pause = _LOOK_SECONDS if len(busy) <= _MOST_HANDLES else _POLL_SECONDS
            with suppress(BrokenPipeError):
                wait([worker.pipe for worker in busy[:_MOST_HANDLES]], pause)
            for worker in filter(_Worker.has_news, busy):
                yield worker.collect()
                if waiting:
                    worker.give(waiting.popleft())
    finally:
        _stop(workers)
        for worker in workers:
            worker.folder.cleanup()


class _Worker:
    """One place in the pool. Its process is replaced if it dies."""

    def __init__(self) -> None:
        self.task: Task | None = None
        self.folder = tempfile.TemporaryDirectory(prefix="qenv-", ignore_cleanup_errors=True)
        self._stack = Path(self.folder.name, "stack.txt")
        """Where the worker writes what it was doing when its time ran out."""
        self._start()

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, far_end = context.Pipe()
        self._stack.write_bytes(b"")
        arguments = far_end, multiprocessing.get_start_method(allow_none=True), self._stack
        self.process = context.Process(target=_serve, args=arguments, daemon=True)
        with (
            far_end,
            children_allowed(),
            _one_thread_each(),
            _main_script_hidden(),
            _interrupts_blocked(),
        ):
            self.process.start()

    def give(self, task: Task) -> None:
        if not self.process.is_alive():
            _stop([self])
            self._start()
        self.task = task
        with suppress(OSError):  # If it has just died, `collect` says so.
            self.pipe.send((task.pack(), task.timeout))

    def has_news(self) -> bool:
        try:
            return self.pipe.poll() or not self.process.is_alive() or self._stack.stat().st_size > 0
        except OSError:  # On Windows, polling a dead worker's pipe raises.
            return True

    def collect(self) -> tuple[Task, Outcome]:
        task, self.task = self.task, None
        assert task is not None
        with suppress(EOFError, OSError):
            if self.pipe.poll() and not self._stack.stat().st_size:
                return task, self.pipe.recv()
        self.process.join(_LOOK_SECONDS)
        _stop([self])
        if stack := self._stack.read_text(errors="replace"):
            return task, Outcome(error=f"timed out after {task.timeout:g} s", traceback=stack)
        return task, Outcome(error=f"the worker died ({_describe_exit(self.process.exitcode)})")


def _stop(workers: Sequence[_Worker]) -> None:
    """End workers, after a moment in which to end the processes that their tasks started."""
    for worker in workers:
        worker.process.terminate()
    deadline = time.monotonic() + _GRACE_SECONDS
    for worker in workers:
        worker.process.join(max(deadline - time.monotonic(), 0))
        worker.process.kill()
        worker.process.join()
        worker.pipe.close()


def _describe_exit(status: int | None) -> str:
    if status is None or status >= 0:
        return f"exit status {status}"
    return f"signal {-status}: {signal.strsignal(-status)}"


@contextmanager
def _one_thread_each() -> Iterator[None]:
    before = {name: os.environ[name] for name in _THREAD_COUNTS if name in os.environ}
    os.environ.update(dict.fromkeys(_THREAD_COUNTS, "1"))
    try:
        yield
    finally:
        for name in _THREAD_COUNTS:
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def _main_script_hidden() -> Iterator[None]:
    """Keep a worker from running the user's script again, which then needs no `__main__` guard."""
    main = sys.modules["__main__"]
    sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


@contextmanager
def _interrupts_blocked() -> Iterator[None]:
    """Start a worker deaf to Ctrl-C, which the terminal sends to it too. The parent stops it."""
    if sys.platform == "win32":
        yield
        return
    resource_tracker.ensure_running()  # Starting it would unblock the signal.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _serve(pipe: Connection, start_method: str | None, stack: Path) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, _die_with_children)
    _die_with_parent()
    # A policy that starts processes should start them as it does in the caller.
    multiprocessing.set_start_method(start_method, force=True)
    with suppress(EOFError, OSError), stack.open("w") as file:
        while True:
            packed, timeout = pipe.recv()
            # This watchdog needs no lock, so it also fires inside compiled code.
            watch = partial(faulthandler.dump_traceback_later, timeout, file=file)
            outcome = perform(packed, watch) if timeout else perform(packed)
            faulthandler.cancel_dump_traceback_later()
            sys.stdout.flush()  # Workers are killed at the end, and a policy may have printed.
            pipe.send(outcome)


def _die_with_children(number: int, frame: object) -> None:
    for child in multiprocessing.active_children():
        child.kill()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


def _die_with_parent() -> None:
    if sys.platform == "linux":
        # The thread below cannot run while compiled code holds the interpreter's lock.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    parent = multiprocessing.parent_process()
    assert parent is not None

    def watch() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
