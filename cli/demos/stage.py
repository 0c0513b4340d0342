"""What a demo plays on: a broker and a service, which leave nothing behind."""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import orjson

from qarma.cli.client import Client, NoAnswer
from qarma.cli.terminal import progress_bar
from qarma.core.alerts.messages import Alert, decode_alert
from qarma.core.base.errors import QarmaError
from qarma.core.events.times import as_time
from qarma.core.events.wrapping.envelopes import Record
from qarma.stream.answers.rules import Rule, Rules
from qarma.stream.answers.status import Status
from qarma.stream.kafka import user_clients
from qarma.stream.kafka.embedded import embedded_broker, free_port
from qarma.stream.settings import HttpOptions, ServiceOptions

_PATIENCE_SECONDS = 300  # a first start has to compile, perhaps on a busy machine
# `qarma compile` takes twice as long, with the kernels that the demo never runs.
_COMPILE = "from qarma.stream.shards import compiling; compiling.compile_learning_kernels()"


class Stage:
    def __init__(
        self,
        settings: ServiceOptions,
        service: subprocess.Popen[bytes],
        compiler: subprocess.Popen[bytes],
        log: Path,
    ) -> None:
        self.client = Client(HttpOptions(http=settings.http))
        self._settings, self._service, self._compiler, self._log = settings, service, compiler, log
        self._sent = 0

    def send(self, events: list[Record], what: str) -> None:
        """Returns once the service has taken them in, and sent their alerts."""
        example = f", such as\n  {orjson.dumps(events[0]).decode()}"
        say(f"Sending {len(events):,} {what}{'.' if self._sent else example}")
        with progress_bar("sending") as progress:
            keyed = ((event["entity"], event) for event in events)
            user_clients.produce(self._settings, keyed, lambda sent: progress(sent / len(events)))
        self._sent, deadline = self._sent + len(events), time.monotonic() + _PATIENCE_SECONDS
        with progress_bar("waiting for the service to take them in"):
            while self._service.poll() is None and time.monotonic() < deadline:
                with suppress(NoAnswer):
                    status = self.client.get("/status", Status)
                    if status.events >= self._sent and not status.unsent_alerts:
                        return
                time.sleep(0.1)
        raise QarmaError(f"the service failed: {self._log.read_text()[-500:]}")

    def learn(self) -> tuple[Status, list[Rule]]:
        """Also returns the alert rules."""
        with progress_bar("learning") as progress:
            status = self.client.wait_for_remine(self.client.remine(), progress)
        return status, self.client.get("/rules", Rules, alerting="true").rules

    def wait_for_miner(self) -> None:
        if self._compiler.poll() is None:
            with progress_bar("compiling the miner, which happens only once"):
                self._compiler.wait()

    def read_opened(self) -> list[Alert]:
        """All alerts so far, the earliest first."""
        alerts = map(decode_alert, user_clients.consume_alerts(self._settings, False, False))
        return sorted(
            (own for own in alerts if own.status == "firing"), key=lambda own: as_time(own.time)
        )


def demonstrate(
    play: Callable[[Stage], None],
    flags: Sequence[str],
    stay: bool,
    broker: str | None,
    http: str | None,
) -> None:
    with ExitStack() as parts:
        folder = Path(parts.enter_context(tempfile.TemporaryDirectory(prefix="qarma-demo-")))
        prefix = f"qarma-demo-{uuid.uuid4().hex[:8]}" if broker else "qarma"
        # The miner compiles while the events flow.
        compiler = parts.enter_context(_run_python(folder / "compile.log", "-c", _COMPILE))
        if broker is None:
            broker = parts.enter_context(embedded_broker(folder / "broker", free_port()))
            say(f"Started the embedded Kafka broker at {broker} (for trials only).")
        page = HttpOptions.of(http=http).http
        if not (http and page.port):
            page = page._replace(port=free_port(page.port))
        settings = ServiceOptions.of(broker=broker, topic_prefix=prefix, http=page)
        place = ["--broker", broker, "--topic-prefix", prefix, "--http", str(settings.http)]
        serve = ["-m", "qarma.cli", "serve", *place, *flags, "--remine-every", "1d"]
        service = parts.enter_context(_run_python(log := folder / "serve.log", *serve))
        play(Stage(settings, service, compiler, log))

        say(f"\nThe rules page is at http://{settings.http}/")
        qarma = _name_program()
        closing = f"It closes now; `{qarma} demo --stay` keeps it up."
        say("Press Ctrl-C to stop." if stay else closing)
        say(f"\nNext: try it on a CSV or Parquet file of your own.\n  {qarma} inspect FILE")
        say(f"Or make up a plant's export to practise on.\n  {qarma} generate fleet --output pumps")
        if stay:
            with suppress(KeyboardInterrupt):
                service.wait()


def _name_program() -> str:
    """After `make demo`, qarma is not on the PATH."""
    if shutil.which("qarma") or Path(sys.argv[0]).name != "qarma":
        return "qarma"
    return shlex.quote(sys.argv[0])


@contextmanager
def _run_python(log_path: Path, *arguments: str) -> Iterator[subprocess.Popen[bytes]]:
    """Run it in the log's folder, apart from the user's own settings."""
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith("QARMA_")
    }
    with (
        log_path.open("wb") as log,
        subprocess.Popen(
            [sys.executable, *arguments],
            cwd=log_path.parent,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
        ) as process,
    ):
        try:
            yield process
        finally:
            process.terminate()


def say(text: str) -> None:
    print(text, flush=True)
