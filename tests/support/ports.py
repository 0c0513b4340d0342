"""Ports that stay free until their server starts, and while it restarts.

The system might hand the same one out again meanwhile, so these come from below its range.
"""

import fcntl
import os
import tempfile
from pathlib import Path

from qarma.stream.kafka.embedded import free_port

_FIRST, _COUNT = 20_000, 10_000


def own_port():
    with Path(tempfile.gettempdir(), f"qarma-test-ports-{os.getuid()}").open("ab") as turns:
        fcntl.flock(turns, fcntl.LOCK_EX)  # tests run in several processes
        while True:
            turns.write(b".")
            turns.flush()
            port = _FIRST + turns.tell() % _COUNT
            if free_port(port) == port:
                return port
