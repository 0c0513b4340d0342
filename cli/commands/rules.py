from typing import Any

import click
import orjson

from qarma.cli.client import Client, with_client
from qarma.cli.flags import count_option, format_option
from qarma.cli.terminal import RULES_HEADER, destination, notify, progress_bar, rule_lines
from qarma.core.histories.targets import UNUSUAL
from qarma.stream.answers.rules import Rules

_IN_A_TABLE = 30  # rules: about a screenful


@click.command()
@with_client
@click.option("--search", "q", metavar="WORDS", help="Show only rules whose text has these words.")
@click.option("--target", metavar="TARGET", help="Show only the rules for this target or item.")
@click.option(
    "--alerting", flag_value="true", default=None, help="Show only the rules that raise alerts."
)
@click.option(
    "--sort", metavar="MEASURE", help="Sort by support, confidence, lift, conviction or leverage."
)
@count_option("--limit", "The most rules to show. [default: 30 in a table; else all]")
@format_option("table|jsonl|csv", "How to write the rules.", default="table")
@click.option("--output", metavar="FILE", help="Write the rules to this file.")
def rules(client: Client, limit: int | None, form: str, output: str | None, **query: Any) -> None:
    """Show the rules that the service has learned.

    \b
    Example:
      qarma rules --alerting
    """
    with destination(output) as out:
        if form == "table":
            query["sort"] = query["sort"] or "confidence"
            limit = _IN_A_TABLE if limit is None else limit
            page = client.get("/rules", Rules, limit=limit, **query)
            out.write((RULES_HEADER + rule_lines(page.rules)).encode())
            if page.version or page.total:
                notify(f"rule set {page.version}: showing {len(page.rules):,} of {page.total:,}")
            else:
                notify("there are no rules yet; try `qarma remine --wait`")
        elif form == "csv":
            lines = client.fetch("/rules.csv", **query).splitlines(keepends=True)
            out.writelines(lines[: None if limit is None else limit + 1])
        else:
            listed = orjson.loads(client.fetch("/rules.json", **query))
            out.writelines(orjson.dumps(rule) + b"\n" for rule in listed[:limit])


@click.command()
@with_client
@click.option("--wait", is_flag=True, help="Return only when the new rules are in force.")
def remine(client: Client, wait: bool) -> None:
    """Have the service learn from all events sent so far.

    It also does so by itself, as often as `qarma serve --remine-every` says.

    \b
    Example:
      qarma remine --wait
    """
    if wait:
        client.wait_for_start()
    request = client.remine()
    if not wait:
        notify("a remine is requested")
        return
    with progress_bar("remining") as progress:
        status = client.wait_for_remine(request, progress)
    for message in filter(None, (target.message for target in status.targets)):
        notify(message)
    for target in status.targets:
        if target.target == str(UNUSUAL) and target.alert_rules:  # these are not mined
            notify(f"besides the mined rules, {target.alert_rules:,} watch for what is unusual")
    if status.candidate:
        notify("a new alert set waits for approval; see `qarma candidate`")
    click.echo(f"rule set {status.rules_version}: {status.rules:,} rules")
