"""The commands that show how the service stands, and what was decided."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import click
import orjson

from qarma.cli import overviews
from qarma.cli.client import Client
from qarma.cli.settings import Settings, with_settings
from qarma.cli.terminal import notify, progress_bar
from qarma.core.base.errors import QarmaError
from qarma.stream.settings import HttpOptions

format_option = click.option(
    "--format",
    "form",
    type=click.Choice(["table", "json"]),
    default="table",
    help="Print text, or JSON. [default: table]",
)


def print_answer(answer: Any, form: str, show: Callable[[Any], str]) -> None:
    click.echo(orjson.dumps(answer).decode() + "\n" if form == "json" else show(answer), nl=False)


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
    found: dict[str, Any] = {
        "status": client.get("/status"),
        "sets": None,
        "alerts": None,
        "snoozes": [],
    }
    # A service in trouble cannot give the rest, and then its health matters most.
    if any(worker["shards"] for worker in found["status"]["workers"]):
        with suppress(QarmaError):
            found["sets"] = client.get("/alert-sets")
            found |= client.get("/snoozes")
            found["alerts"] = client.get("/alerts", limit=limit)
    print_answer(found, form, lambda parts: overviews.show_status(**parts))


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
    answer = Client(settings.get(HttpOptions)).get("/alert-sets")
    print_answer(answer, form, lambda found: overviews.show_sets(found, with_all))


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
    waiting = Client(settings.get(HttpOptions)).get("/candidate")["candidate"]
    if waiting is None and form == "table":
        notify("no candidate waits for approval")
    else:
        print_answer(waiting, form, overviews.show_candidate)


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
    answer = Client(settings.get(HttpOptions)).get("/decisions", limit=limit)
    print_answer(answer, form, lambda page: overviews.show_decisions(page["decisions"]))
    if answer["total"] > limit:
        notify(f"showing {limit:,} of {answer['total']:,}; raise --limit for more")
