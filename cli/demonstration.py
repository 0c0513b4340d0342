"""The demo: a real service, fed and read as a user's own programs would."""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import orjson

from qarma.cli.client import Client, NoAnswer
from qarma.cli.commands.alerts import alert_line
from qarma.cli.terminal import progress_bar
from qarma.core.alerts.messages import Alert, decode_alert
from qarma.core.base.errors import QarmaError
from qarma.core.events.wrapping.envelopes import Record
from qarma.core.generators.rare_events import TARGET, readings
from qarma.core.histories.targets import parse_target
from qarma.stream.answers.rules import Rules
from qarma.stream.answers.status import Status
from qarma.stream.kafka import user_clients
from qarma.stream.kafka.embedded import embedded_broker, free_port
from qarma.stream.settings import HttpOptions, ServiceOptions

_SHOWN = 3  # alerts: enough to see what one looks like
_PATIENCE_SECONDS = 300  # a first start has to compile, perhaps on a busy machine
# `qarma compile` takes twice as long, with the kernels that the demo never runs.
_COMPILE = "from qarma.stream.shards import compiling; compiling.compile_learning_kernels()"


def demonstrate(seed: int, stay: bool, broker: str | None, http: str | None) -> None:
    with ExitStack() as parts:
        folder = Path(parts.enter_context(tempfile.TemporaryDirectory(prefix="qarma-demo-")))
        prefix = f"qarma-demo-{uuid.uuid4().hex[:8]}" if broker else "qarma"
        # The miner compiles while the events flow.
        compiler = parts.enter_context(_run_python(folder / "compile.log", "-c", _COMPILE))
        if broker is None:
            broker = parts.enter_context(embedded_broker(folder / "broker", free_port()))
            _say(f"Started the embedded Kafka broker at {broker} (for trials only).")
        page = HttpOptions.of(http=http).http
        if not (http and page.port):
            page = page._replace(port=free_port(page.port))
        settings = ServiceOptions.of(broker=broker, topic_prefix=prefix, http=page)
        flags = ["--broker", broker, "--topic-prefix", prefix, "--http", str(settings.http)]
        flags += ["--target", TARGET, "--remine-every", "1d"]
        serve = _run_python(folder / "serve.log", "-m", "qarma.cli", "serve", *flags)
        service = parts.enter_context(serve)
        client = Client(HttpOptions(http=settings.http))

        def wait_for_intake(events: int) -> None:
            deadline = time.monotonic() + _PATIENCE_SECONDS
            with progress_bar("waiting for the service to take them in"):
                while service.poll() is None and time.monotonic() < deadline:
                    with suppress(NoAnswer):
                        status = client.get("/status", Status)
                        if status.events >= events and not status.unsent_alerts:
                            return
                    time.sleep(0.1)
            raise QarmaError(f"the service failed: {(folder / 'serve.log').read_text()[-500:]}")

        past = list(readings(2 * seed))
        _send_events(settings, past, "readings of 100 machines, each labelled with its class")
        wait_for_intake(len(past))
        if compiler.poll() is None:
            with progress_bar("compiling the miner, which happens only once"):
                compiler.wait()
        _learn_rules(client)

        unseen = list(readings(2 * seed + 1))
        target = parse_target(TARGET)
        failing = {(e["entity"], e["time"]) for e in unseen if e.pop(target.item) >= target.value}
        _send_events(settings, unseen, "unseen readings, without their class")
        wait_for_intake(len(past) + len(unseen))
        messages = user_clients.consume_alerts(settings, False, False)
        _judge_alerts(list(map(decode_alert, messages)), failing, len(unseen))

        _say(f"\nThe rules page is at http://{settings.http}/")
        qarma = _name_program()
        closing = f"It closes now; `{qarma} demo --stay` keeps it up."
        _say("Press Ctrl-C to stop." if stay else closing)
        _say(f"\nNext: try it on a CSV or Parquet file of your own.\n  {qarma} inspect FILE")
        _say(
            f"Or make up a plant's export to practise on.\n  {qarma} generate fleet --output pumps"
        )
        if stay:
            with suppress(KeyboardInterrupt):
                service.wait()


def _name_program() -> str:
    """After `make demo`, qarma is not on the PATH."""
    if shutil.which("qarma") or Path(sys.argv[0]).name != "qarma":
        return "qarma"
    return shlex.quote(sys.argv[0])


def _send_events(settings: ServiceOptions, events: list[Record], what: str) -> None:
    _say(f"\nSending {len(events):,} {what}, such as\n  {orjson.dumps(events[0]).decode()}")
    with progress_bar("sending") as progress:
        keyed = ((event["entity"], event) for event in events)
        user_clients.produce(settings, keyed, lambda sent: progress(sent / len(events)))


def _learn_rules(client: Client) -> None:
    with progress_bar("learning") as progress:
        status = client.wait_for_remine(client.remine(), progress)
    alerting = client.get("/rules", Rules, alerting="true", sort="support").rules
    _say(
        f"\nLearned {status.rules:,} rules from {status.events:,} events, and chose "
        f"{len(alerting)} to alert on:"
    )
    for rule in alerting:
        _say(f"  {rule.text}  (right {rule.count} of {rule.antecedent_count} times)")


def _judge_alerts(alerts: list[Alert], failing: set[tuple[str, str]], sent: int) -> None:
    raised = [alert for alert in alerts if alert.status == "firing"]
    _say(f"\n{len(raised)} alerts came back, such as")
    for alert in raised[:_SHOWN]:
        _say(f"  {alert_line(alert)}")
    right = sum((alert.entity, alert.time) in failing for alert in raised)
    _say(
        f"\n{right} of the {len(raised)} alerts were right; {len(failing)} of the {sent:,} "
        "readings needed maintenance."
    )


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


def _say(text: str) -> None:
    print(text, flush=True)
