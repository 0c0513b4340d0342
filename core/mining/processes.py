"""A mining worker process, and its parent's handle on it."""

import mmap
import pickle
import tempfile
from multiprocessing.connection import Connection
from typing import Any

import numpy as np

from qarma.core.base.errors import QarmaError
from qarma.core.base.subprocesses import Child
from qarma.core.mining.runners import Job


class SharedJob:
    """A job's arrays in a file without a name, which vanishes with its last user."""

    def __init__(self, job: Job[Any, Any]) -> None:
        buffers: list[pickle.PickleBuffer] = []
        # Only the outline is a pickle, and it travels by socket; the file holds bare numbers.
        self.outline = pickle.dumps(job, protocol=5, buffer_callback=buffers.append)
        self.file = tempfile.TemporaryFile()  # noqa: SIM115
        self.spans = []
        for buffer in buffers:
            self.spans.append((self.file.tell(), self.file.write(buffer.raw())))
            self.file.write(bytes(64 - self.file.tell() % 64))
        self.file.flush()


class WorkerProcess(Child):
    def __init__(self, shared: SharedJob) -> None:
        super().__init__(serve, "a mining worker", share=[shared.file.fileno()])
        self.send((shared.outline, shared.file.fileno(), shared.spans))
        self._ready = False

    def is_ready(self) -> bool:
        if not self._ready and self.connection.poll():
            self._ready = self.receive()
        return self._ready

    def run(self, task: Any) -> Any:
        self.send(task)
        result = self.receive()
        if isinstance(result, QarmaError):
            raise result
        return result


def serve(parent: Connection) -> None:
    outline, descriptor, spans = parent.recv()
    # Copy-on-write, since numba would compile every kernel again for read-only arrays.
    mapped = memoryview(mmap.mmap(descriptor, 0, access=mmap.ACCESS_COPY))
    buffers = [mapped[start : start + size] for start, size in spans]
    run = pickle.loads(outline, buffers=buffers)(np.zeros(1, np.int64))
    parent.send(True)
    while True:
        task = parent.recv()
        try:
            parent.send(run(task))
        except QarmaError as error:
            parent.send(error)
