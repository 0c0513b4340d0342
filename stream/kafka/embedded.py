"""The embedded Kafka broker, for trying the product."""

import importlib.util
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from qarma.core.base.errors import InputError, QarmaError

# `read` returns when our end of the pipe closes, so the broker stops even if we are killed.
_GUARD = '"$@" </dev/null & read _; kill $!; wait'
_START_SECONDS = 20
EMBEDDED_CLUSTER_ID = "MkU3OEVBNTctOEUyRi00"  # the same for every noida-db


def free_port(preferred: int = 0) -> int:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", preferred))
        except OSError:
            probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


@contextmanager
def embedded_broker(folder: Path, port: int) -> Iterator[str]:
    """Run noida-db on loopback, and yield its address."""
    package = importlib.util.find_spec("noida_db")
    if package is None or package.origin is None:
        raise InputError("give a --broker, or install the embedded one: 'qarma-stream[local]'")
    binary = Path(package.origin).with_name("noida-db")  # its wrapper would drop SIGTERM
    with suppress(OSError):
        binary.chmod(0o755)
    folder.mkdir(parents=True, exist_ok=True)
    command = [str(binary), "start", "--only", "kafka", "--host", "127.0.0.1"]
    command += ["--kafka-port", str(port), "--data-dir", str(folder)]
    log = folder / "broker.log"
    with log.open("wb") as output:
        guard = subprocess.Popen(
            ["/bin/sh", "-c", _GUARD, "sh", *command],
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            process_group=0,  # Ctrl-C must stop the service first
        )
    with guard:  # on leaving: closes the pipe, and waits
        _wait_until_listening(port, log)
        yield f"127.0.0.1:{port}"


def _wait_until_listening(port: int, log: Path) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while time.monotonic() < deadline:
        with suppress(OSError), socket.create_connection(("127.0.0.1", port), timeout=1):
            return
        time.sleep(0.05)
    said = " ".join(log.read_text(errors="replace").split())[-300:]
    raise QarmaError(f"the embedded broker did not start ({said}); give a --broker instead")
