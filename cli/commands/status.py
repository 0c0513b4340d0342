"""The commands that show how the service stands, and what was decided."""

from collections.abc import Callable
from contextlib import suppress

import click
import msgspec
from msgspec.structs import astuple

from qarma.cli import overviews
from qarma.cli.client import Answer, Client, read_answer
from qarma.cli.settings import Settings, with_settings
from qarma.cli.terminal import notify, progress_bar
from qarma.core.base.errors import QarmaError
from qarma.stream.answers.alerts import OpenAlerts
from qarma.stream.answers.decisions import AlertSets, Candidate, Decisions, Snooze
from qarma.stream.answers.status import Status
from qarma.stream.settings import HttpOptions

format_option = click.option(
    "--format",
    "form",
    type=click.Choice(["table", "json"]),
    default="table",
    help="Print text, or JSON. [default: table]",
)


def print_answer(body: bytes, form: str, kind: type[Answer], show: Callable[[Answer], str]) -> None:
    """JSON is printed as the service gave it, with just the fields that its release has."""
    click.echo(body.decode() + "\n" if form == "json" else show(read_answer(body, kind)), nl=False)


class _Overview(msgspec.Struct):
    status: Status
    sets: AlertSets | None
    alerts: OpenAlerts | None
    snoozes: list[Snooze]


def _unwrap(body: bytes, field: str) -> bytes:
    return bytes(read_answer(body, dict[str, msgspec.Raw])[field])


@click.command()
@with_settings(HttpOptions)
@click.option("--wait", is_flag=True, help="First wait up to a minute for the service to be ready.")
@click.option(
    "--limit",
    type=click.IntRange(0, 1000),
    default=20,
    metavar="N",
    help="The most open alerts to show. [default: 20]",
)
@format_option
def status(settings: Settings, wait: bool, limit: int, form: str) -> None:
    """Show the service's health, alert rules and open alerts.

    \b
    Example:
      qarma status
    """
    client = Client(settings.get(HttpOptions))
    if wait:
        with progress_bar("waiting for the service"):
            client.wait_for_start()
    found = {
        "status": client.fetch("/status"),
        "sets": b"null",
        "alerts": b"null",
        "snoozes": b"[]",
    }
    # A service in trouble cannot give the rest, and then its health matters most.
    if any(worker.shards for worker in read_answer(found["status"], Status).workers):
        with suppress(QarmaError):
            found["sets"] = client.fetch("/alert-sets")
            found["snoozes"] = _unwrap(client.fetch("/snoozes"), "snoozes")
            found["alerts"] = client.fetch("/alerts", limit=limit)
    body = msgspec.json.encode({name: msgspec.Raw(part) for name, part in found.items()})
    print_answer(body, form, _Overview, lambda parts: overviews.show_status(*astuple(parts)))


@click.command()
@with_settings(HttpOptions)
@click.option("--all", "with_all", is_flag=True, help="Show every set, not only the last ten.")
@format_option
def sets(settings: Settings, with_all: bool, form: str) -> None:
    """Show the alert rules in force, and earlier sets of them.

    It also shows the rules that are disabled.

    \b
    Example:
      qarma sets --all
    """
    answer = Client(settings.get(HttpOptions)).fetch("/alert-sets")
    print_answer(answer, form, AlertSets, lambda found: overviews.show_sets(found, with_all))


@click.command()
@with_settings(HttpOptions)
@format_option
def candidate(settings: Settings, form: str) -> None:
    """Show the new alert rules that wait for approval.

    It compares them with the rules in force. `qarma approve` accepts them.

    \b
    Example:
      qarma candidate
    """
    waiting = _unwrap(Client(settings.get(HttpOptions)).fetch("/candidate"), "candidate")
    if waiting == b"null" and form == "table":
        notify("no candidate waits for approval")
    else:
        print_answer(waiting, form, Candidate, overviews.show_candidate)


@click.command()
@with_settings(HttpOptions)
@click.option(
    "--limit",
    type=click.IntRange(0, 10_000),
    default=50,
    metavar="N",
    help="The most decisions to show. [default: 50]",
)
@format_option
def decisions(settings: Settings, limit: int, form: str) -> None:
    """List what your team has decided, the newest first.

    \b
    Example:
      qarma decisions --limit 10
    """
    answer = Client(settings.get(HttpOptions)).fetch("/decisions", limit=limit)
    print_answer(answer, form, Decisions, lambda page: overviews.show_decisions(page.decisions))
    if (total := read_answer(answer, Decisions).total) > limit:
        notify(f"showing {limit:,} of {total:,}; raise --limit for more")
