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
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

from qarma.core.base.errors import QarmaError


class Child:
    """Runs `function(connection)` in a new process. `share` lists descriptors to pass on."""

    def __init__(
        self, function: Callable[[Connection], None], role: str, share: Sequence[int] = ()
    ) -> None:
        self._role = role
        ours, theirs = socket.socketpair()
        arguments = [function.__module__, function.__name__, str(theirs.fileno())]
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, *arguments],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno(), *share],
                process_group=0,  # Ctrl-C is for the parent to handle
                env={**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            )
        self.connection = Connection(ours.detach())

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
        how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
        return QarmaError(f"{self._role} {how}; if it ran out of memory, lower --max-memory")


def _exit_with_parent() -> None:
    os.read(0, 1)  # returns when the parent's end of the pipe closes
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    with suppress(EOFError, ConnectionError):
        getattr(importlib.import_module(sys.argv[1]), sys.argv[2])(Connection(int(sys.argv[3])))
