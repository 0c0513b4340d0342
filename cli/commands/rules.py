from typing import Any

import click
import orjson

from qarma.cli.client import Client
from qarma.cli.settings import Settings, with_settings
from qarma.cli.terminal import RULES_HEADER, destination, notify, progress_bar, rule_lines
from qarma.stream.answers.rules import Rules
from qarma.stream.settings import HttpOptions

_IN_A_TABLE = 30


@click.command()
@with_settings(HttpOptions)
@click.option("--search", "q", metavar="WORDS", help="Show only rules whose text has these words.")
@click.option("--target", metavar="TARGET", help="Show only the rules for this target or item.")
@click.option(
    "--alerting", flag_value="true", default=None, help="Show only the rules that raise alerts."
)
@click.option(
    "--sort", metavar="MEASURE", help="Sort by support, confidence, lift, conviction or leverage."
)
@click.option(
    "--limit",
    type=click.IntRange(0),
    metavar="N",
    help="The most rules to show. [default: 30 in a table; else all]",
)
@click.option(
    "--format",
    "form",
    type=click.Choice(["table", "jsonl", "csv"]),
    default="table",
    help="How to write the rules. [default: table]",
)
@click.option("--output", metavar="FILE", help="Write the rules to this file.")
def rules(
    settings: Settings, limit: int | None, form: str, output: str | None, **query: Any
) -> None:
    """Show the rules that the service has learned.

    \b
    Example:
      qarma rules --alerting
    """
    client = Client(settings.get(HttpOptions))
    with destination(output) as out:
        if form == "table":
            query["sort"] = query["sort"] or "confidence"
            page = client.get(
                "/rules", Rules, limit=_IN_A_TABLE if limit is None else limit, **query
            )
            out.write((RULES_HEADER + rule_lines(page.rules)).encode())
            shown = f"rule set {page.version}: showing {len(page.rules):,} of {page.total:,}"
            notify(
                shown
                if page.version or page.total
                else "there are no rules yet; try `qarma remine --wait`"
            )
        elif form == "csv":
            lines = client.fetch("/rules.csv", **query).splitlines(keepends=True)
            out.writelines(lines[: None if limit is None else limit + 1])
        else:
            listed = orjson.loads(client.fetch("/rules.json", **query))
            out.writelines(orjson.dumps(rule) + b"\n" for rule in listed[:limit])


@click.command()
@with_settings(HttpOptions)
@click.option("--wait", is_flag=True, help="Return only when the new rules are in force.")
def remine(settings: Settings, wait: bool) -> None:
    """Have the service learn from all events sent so far.

    It also does so by itself, as often as `qarma serve --remine-every` says.

    \b
    Example:
      qarma remine --wait
    """
    client = Client(settings.get(HttpOptions))
    if wait:
        with progress_bar("waiting for the service"):
            client.wait_for_start()
    request = client.remine()
    if not wait:
        notify("a remine is requested")
        return
    with progress_bar("remining") as progress:
        status = client.wait_for_remine(request, progress)
    for message in filter(None, (target.message for target in status.targets)):
        notify(message)
    if status.candidate:
        notify("a new alert set waits for approval; see `qarma candidate`")
    click.echo(f"rule set {status.rules_version}: {status.rules:,} rules")
