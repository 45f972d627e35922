"""The same tasks on the workers of a Dask cluster.

Each task is pinned to an idle worker. Left to itself, Dask would hand a task that kills its worker
to one worker after another, and blame those that were queued beside it as well.
"""

import asyncio
import logging
import re
import threading
import time
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from typing import TYPE_CHECKING

from qenv.errors import InputError
from qenv.experiments.parallel.pool import run_on_pool
from qenv.experiments.parallel.tasks import Outcome, Task, perform

if TYPE_CHECKING:
    from distributed import Client, Future

CONNECT_SECONDS = 10.0
ANSWER_SECONDS = 60.0
"""How long a scheduler that was reached may then take over one answer."""
NO_WORKER_SECONDS = 600.0
_LOOK_SECONDS = 0.5
_ADDRESS = re.compile(r"(\w+://)?([\w.-]+|\[[\da-fA-F:]+\]):\d{1,5}/?")
_DIED = Outcome(error="the worker died (or left the cluster)")


def check_cluster(client: object) -> None:
    """Refuse what cannot name a cluster. Given no address, Dask would start one of its own."""
    if find_spec("distributed") is None:
        raise InputError("running on a cluster needs Dask: pip install dask distributed")
    if isinstance(client, str):
        if not _ADDRESS.fullmatch(client):
            raise InputError(f"scheduler {client!r}: write its address as tcp://HOST:PORT")
    elif not hasattr(client, "nthreads"):
        raise InputError(f"client: should be a Dask Client or an address, got {client!r:.60}")


def run_on_cluster(
    tasks: Sequence[Task], client: "Client | str"
) -> Generator[tuple[Task, Outcome], None, None]:
    """Yield each task with its outcome as it finishes. Closing the generator cancels the rest."""
    waiting, news = deque(tasks), threading.Event()
    running: dict[str, tuple[Task, Future]] = {}
    with _connected(client) as connection:
        try:
            while waiting or running:
                news.clear()
                alive = _list_workers(connection) if running else _await_workers(connection)
                for worker, (task, future) in list(running.items()):
                    if outcome := _collect(future, worker in alive):
                        running.pop(worker)[1].release()
                        yield task, outcome
                for worker in [worker for worker in alive if worker not in running]:
                    if waiting:
                        task = waiting.popleft()
                        running[worker] = task, _submit(connection, task, worker, news)
                news.wait(_LOOK_SECONDS if running else 0)
        finally:
            for _, future in running.values():
                future.release()


@contextmanager
def _connected(client: "Client | str") -> Iterator["Client"]:
    if not isinstance(client, str):
        yield client
        return
    from distributed import Client

    try:
        # On its own thread, since a notebook's has an event loop already.
        with ThreadPoolExecutor(1) as thread:
            thread.submit(asyncio.run, _greet(client)).result()
        connection = Client(client, timeout=CONNECT_SECONDS, set_as_default=False)
    except Exception as error:  # What answers at a wrong address can break any layer.
        cause = error.__cause__ or error
        raise InputError(
            f"scheduler {client}: cannot be reached ({type(cause).__name__}); check the address,"
            " and that `dask scheduler` is running there"
        ) from None
    try:
        yield connection
    finally:
        with suppress(OSError):
            connection.close(timeout=CONNECT_SECONDS)


async def _greet(address: str) -> None:
    """Shake hands within a time limit. A `Client` waits for ever at a port that stays silent."""
    from distributed import Security
    from distributed.comm import connect

    settings = Security().get_connection_args("client")
    async with asyncio.timeout(CONNECT_SECONDS):
        await (await connect(address, CONNECT_SECONDS / 2, **settings)).close()


def _list_workers(client: "Client") -> list[str]:
    if client.status == "running":
        with suppress(OSError, RuntimeError, CancelledError):
            return sorted(client.nthreads(callback_timeout=ANSWER_SECONDS))
    raise InputError("the Dask scheduler is no longer connected; run again to go on")


def _await_workers(client: "Client") -> list[str]:
    deadline = time.monotonic() + NO_WORKER_SECONDS
    if not (workers := _list_workers(client)):
        logging.getLogger("qenv").warning("qenv: waiting for the cluster to have a worker")
    while not workers:
        if time.monotonic() > deadline:
            raise InputError(
                f"the Dask cluster has had no worker for {NO_WORKER_SECONDS:g} seconds; start"
                " some, and run again to go on"
            )
        time.sleep(_LOOK_SECONDS)
        workers = _list_workers(client)
    return workers


def _submit(client: "Client", task: Task, worker: str, news: threading.Event) -> "Future":
    future = client.submit(_perform, task.pack(), task.timeout, pure=False, workers=[worker])
    future.add_done_callback(lambda _: news.set())
    return future


def _perform(packed: bytes, timeout: float | None) -> Outcome:
    if timeout:  # A thread cannot be stopped, so the task gets a process of its own.
        ((_, outcome),) = run_on_pool([Task(dict, {}, "", timeout=timeout, packed=packed)], 1)
        return outcome
    # Sums would round differently on more threads, and we did not start this worker. Only loaded
    # libraries can be limited, and scipy has a BLAS of its own.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        return perform(packed)


def _collect(future: "Future", is_worker_alive: bool) -> Outcome | None:
    """Return the outcome of a future, or None if it may yet have one."""
    from distributed import KilledWorker

    if not future.done():
        return None if is_worker_alive else _DIED
    try:
        return future.result(timeout=CONNECT_SECONDS)
    except KilledWorker:
        return _DIED
    except TimeoutError:  # The result was lost with its worker, or is slow to come.
        return None if is_worker_alive else _DIED
    except (Exception, CancelledError) as error:
        return Outcome(error=f"Dask could not run the task: {type(error).__name__}: {error}")
