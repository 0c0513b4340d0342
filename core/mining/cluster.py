"""Runs the same tasks on a dask.distributed cluster."""

import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from qarma.core.base.errors import InputError, QarmaError
from qarma.core.mining.pool import TICK
from qarma.core.mining.runners import Job, Result, Results, Task

try:
    import distributed
except ImportError:
    raise InputError(
        "--scheduler needs the cluster extra: install 'qarma-stream[cluster]'"
    ) from None

_CONNECT_SECONDS = 10  # so that a wrong address is soon reported
_NO_WORKER_SECONDS = 60  # time for a cluster to start or replace its workers
_BATCHES_PER_THREAD = 20  # so that no thread waits long for the last one


class _Snapshot(distributed.WorkerPlugin):  # type: ignore[misc]
    """The scheduler sends a plugin once to each worker, also to one that joins later."""

    def __init__(self, job: Job[Any, Any]) -> None:
        self.job = job

    def setup(self, worker: Any) -> None:
        self.stop = np.zeros(1, np.int64)
        self.runners = threading.local()

    def teardown(self, worker: Any) -> None:
        self.stop[0] = 1


class _Janitor(distributed.SchedulerPlugin):  # type: ignore[misc]
    """Removes a search's snapshot when its client is gone: a killed one cannot do that itself."""

    def __init__(self, snapshot: str, client: str) -> None:
        self.snapshot, self.client, self.name = snapshot, client, f"{snapshot}-janitor"

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self.client:
            scheduler.loop.add_callback(self._clean_up, scheduler)

    async def _clean_up(self, scheduler: Any) -> None:
        scheduler.remove_plugin(self.name)
        if self.snapshot in scheduler.worker_plugins:
            await scheduler.unregister_worker_plugin(None, self.snapshot)


def _run_batch(name: str, batch: Sequence[Task]) -> list[tuple[Task, Any]] | QarmaError:
    snapshot = distributed.get_worker().plugins[name]
    if not hasattr(snapshot.runners, "own"):
        snapshot.runners.own = snapshot.job(snapshot.stop)
    try:
        return [(task, snapshot.runners.own(task)) for task in batch]
    except QarmaError as error:
        return error


@contextmanager
def _connect_client(address: str) -> Iterator[Any]:
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach the Dask scheduler at {address}: {error}") from None
    with client:
        try:
            yield client
        except QarmaError:
            raise
        except Exception as error:
            message = f"mining on the Dask cluster at {address} failed: {error!r}"
            raise QarmaError(message) from error


@contextmanager
def open_mapper(address: str) -> Iterator[Callable[[Callable[[Any], Any], Iterable[Any]], Any]]:
    """Yield a `map` that spreads its arguments over the workers, and returns in any order."""
    with _connect_client(address) as client:
        yield partial(_spread, client, address)


def _spread(
    client: Any, address: str, work: Callable[[Any], Any], arguments: Iterable[Any]
) -> Iterator[Any]:
    remaining, at_once = iter(arguments), 2 * max(sum(client.nthreads().values()), 1)
    while wave := list(islice(remaining, at_once)):
        pending = {client.submit(_list_result, work, each, pure=False) for each in wave}
        yield from filter(None, _gather_results(client, pending, address))


def _list_result(work: Callable[[Any], Any], argument: Any) -> list[Any]:
    return [work(argument)]


def run_on_cluster(
    job: Job[Task, Result], tasks: Sequence[Task], address: str
) -> Results[Task, Result]:
    """Yield the results as they come. Dask runs again what a lost worker had taken."""
    with _connect_client(address) as client:
        name = f"qarma-{uuid.uuid4().hex}"
        # Interleaved, so that every batch has both large and small tasks.
        count = min(len(tasks), _BATCHES_PER_THREAD * max(sum(client.nthreads().values()), 2))
        pending = set()
        try:
            client.register_plugin(_Janitor(name, client.id))
            client.register_plugin(_Snapshot(job), name=name)
            pending = {
                client.submit(_run_batch, name, tasks[first::count], pure=False)
                for first in range(count)
            }
            yield from _gather_results(client, pending, address)
        finally:
            if client.status == "running":
                client.cancel(list(pending))
                client.unregister_worker_plugin(name)


def _gather_results(client: Any, pending: set[Any], address: str) -> Results[Any, Any]:
    last_alive = time.monotonic()
    while pending:
        finished = [future for future in pending if future.done()]
        for future in finished:
            try:
                results = future.result(timeout=_CONNECT_SECONDS)
            except TimeoutError:  # its worker was lost before we fetched it
                continue
            if isinstance(results, QarmaError):
                raise results
            pending.remove(future)
            yield from results
        if client.status != "running":
            raise QarmaError(f"lost the Dask scheduler at {address}")
        if finished:
            last_alive = time.monotonic()
            continue
        if time.monotonic() - last_alive > _NO_WORKER_SECONDS:
            if not client.nthreads():
                raise QarmaError(f"the Dask scheduler at {address} has no workers; start some")
            last_alive = time.monotonic()
        time.sleep(TICK / 4)
        yield None
