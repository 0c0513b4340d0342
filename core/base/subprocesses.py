"""Child processes that cannot outlive their parent, even after `kill -9`.

Each is a fresh interpreter, since a forked RocksDB is unsafe. Unlike `multiprocessing`'s spawn,
it does not run the user's script again.
"""

import importlib
import os
import socket
import subprocess
import sys
import threading
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

from qarma.core.base.crashes import describe_death, trace_fatal_signals
from qarma.core.base.errors import QarmaError


class Child:
    """Runs `function(connection)` in a new process. `share` lists descriptors to pass on."""

    def __init__(
        self, function: Callable[[Connection], None], role: str, share: Sequence[int] = ()
    ) -> None:
        self._role, self._last_words, self._reading = role, b"", threading.Lock()
        ours, theirs = socket.socketpair()
        # For its last words. Nobody reads until it has died, so writing must never wait.
        self._pipe, their_pipe = os.pipe()
        for end in (self._pipe, their_pipe):
            os.set_blocking(end, False)
        weakref.finalize(self, os.close, self._pipe)  # after `kill`, a thread may still read it
        descriptors = [theirs.fileno(), their_pipe]
        arguments = [function.__module__, function.__name__, *map(str, descriptors)]
        with theirs, os.fdopen(their_pipe, "wb"):
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, *arguments],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                pass_fds=[*descriptors, *share],
                process_group=0,  # Ctrl-C is for the parent to handle
                env={**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            )
        self.connection, self.pid = Connection(ours.detach()), self._process.pid

    def send(self, message: Any) -> None:
        try:
            self.connection.send(message)
        except OSError:
            raise self._explain_death() from None

    def receive(self) -> Any:
        try:
            return self.connection.recv()
        except (EOFError, OSError):
            raise self._explain_death() from None

    def check(self) -> None:
        if self._process.poll() is not None:
            raise self._explain_death()

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()
        if self._process.stdin:
            self._process.stdin.close()

    def _explain_death(self) -> QarmaError:
        status = self._process.wait()
        with self._reading, suppress(BlockingIOError):
            self._last_words += os.read(self._pipe, 1 << 16)
        how = describe_death(status, self._last_words.decode(errors="replace"))
        return QarmaError(f"{self._role} {how}")


def _exit_with_parent() -> None:
    os.read(0, 1)  # returns when the parent's end of the pipe closes
    os._exit(1)


def _run(module: str, function: str, connection: int, last_words: int) -> None:
    trace_fatal_signals(last_words)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    try:
        with suppress(EOFError, ConnectionError):
            getattr(importlib.import_module(module), function)(Connection(connection))
    except BaseException as error:  # a panic in polars is no `Exception`
        os.write(last_words, f"{type(error).__name__}: {error}"[:1000].encode(errors="replace"))
        raise


if __name__ == "__main__":
    _run(sys.argv[1], sys.argv[2], int(sys.argv[3]), int(sys.argv[4]))
