"""The commands that show how the service stands, and what was decided."""

from collections.abc import Callable
from contextlib import suppress

import click
import msgspec

from qarma.cli import overviews
from qarma.cli.client import Answer, Client, read_answer, with_client
from qarma.cli.flags import count_option, format_option
from qarma.cli.terminal import notify
from qarma.core.base.errors import InputError, QarmaError
from qarma.stream.answers.decisions import AlertSets, Candidate, Decisions
from qarma.stream.answers.status import Status

text_or_json = format_option("table|json", "Print text, or JSON.", default="table")


def print_answer(
    client: Client, body: bytes, form: str, kind: type[Answer], show: Callable[[Answer], str]
) -> None:
    """JSON is printed as the service gave it, with just the fields that its release has."""
    if form == "json":
        click.echo(body.decode())
    else:
        click.echo(show(read_answer(client.localize(body.decode()).encode(), kind)), nl=False)


def _unwrap(body: bytes, field: str) -> bytes:
    return bytes(read_answer(body, dict[str, msgspec.Raw])[field])


def _fetch_alerts(client: Client, limit: int) -> bytes:
    try:
        return client.fetch("/alerts", limit=limit, sort="risk")
    except InputError:  # an older service knows no risks
        return client.fetch("/alerts", limit=limit)


@click.command()
@with_client
@click.option("--wait", is_flag=True, help="First wait up to a minute for the service to be ready.")
@count_option("--limit", "The most open alerts to show.", default=20, most=1000)
@text_or_json
def status(client: Client, wait: bool, limit: int, form: str) -> None:
    """Show the service's health, alert rules and open alerts.

    \b
    Example:
      qarma status
    """
    if wait:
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
            found["alerts"] = _fetch_alerts(client, limit)
    body = msgspec.json.encode({name: msgspec.Raw(part) for name, part in found.items()})
    print_answer(client, body, form, overviews.Overview, overviews.show_status)


@click.command()
@with_client
@click.option("--all", "with_all", is_flag=True, help="Show every set, not only the last ten.")
@text_or_json
def sets(client: Client, with_all: bool, form: str) -> None:
    """Show the alert rules in force, and earlier sets of them.

    It also shows the rules that are disabled.

    \b
    Example:
      qarma sets --all
    """
    answer = client.fetch("/alert-sets")
    print_answer(
        client, answer, form, AlertSets, lambda found: overviews.show_sets(found, with_all)
    )


@click.command()
@with_client
@text_or_json
def candidate(client: Client, form: str) -> None:
    """Show the new alert rules that wait for approval.

    It compares them with the rules in force. `qarma approve` accepts them.

    \b
    Example:
      qarma candidate
    """
    waiting = _unwrap(client.fetch("/candidate"), "candidate")
    if waiting == b"null" and form == "table":
        notify("no candidate waits for approval")
    else:
        print_answer(client, waiting, form, Candidate, overviews.show_candidate)


@click.command()
@with_client
@count_option("--limit", "The most decisions to show.", default=50, most=10_000)
@text_or_json
def decisions(client: Client, limit: int, form: str) -> None:
    """List what your team has decided, the newest first.

    \b
    Example:
      qarma decisions --limit 10
    """
    answer = client.fetch("/decisions", limit=limit)
    print_answer(
        client, answer, form, Decisions, lambda page: overviews.show_decisions(page.decisions)
    )
    if (total := read_answer(answer, Decisions).total) > limit:
        notify(f"showing {limit:,} of {total:,}; raise --limit for more")
