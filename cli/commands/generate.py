import csv
import io
from collections.abc import Callable, Iterable
from typing import Any

import click
import orjson

from qarma.cli.terminal import destination

_Command = Callable[..., None]


@click.group()
def generate() -> None:
    """Generate the paper's synthetic data."""


def _declare_count(
    name: str, default: int, help: str, least: int = 1
) -> Callable[[_Command], _Command]:
    kind = click.IntRange(least)
    return click.option(name, type=kind, default=default, metavar="N", help=help, show_default=True)


def _add_shared_options(command: _Command) -> _Command:
    form = click.Choice(["jsonl", "csv"])
    command = click.option("--output", metavar="FILE", help="Write the events here.")(command)
    command = click.option("--format", "form", type=form, help="[default: jsonl; csv for a .csv]")(
        command
    )
    return _declare_count("--seed", 0, "The same seed gives the same events.", 0)(command)


@generate.command()
@_add_shared_options
@_declare_count("--normal", 35_000, "Readings of healthy machines.", 0)
@_declare_count("--failing", 100, "Readings that call for maintenance.", 0)
def maintenance(seed: int, form: str | None, output: str | None, normal: int, failing: int) -> None:
    """Sparse readings with rare events, for the target 'class>=10'."""
    from qarma.core.generators.rare_events import FIELDS, readings

    _write_events(readings(seed, normal, failing), FIELDS, form, output)


@generate.command()
@_add_shared_options
@_declare_count("--users", 2000, "Users.")
@_declare_count("--items", 2000, "Items.")
@click.option(
    "--elastic",
    type=click.FloatRange(0, 1),
    default=0.51,
    metavar="SHARE",
    show_default=True,
    help="Of the items.",
)
@_declare_count("--cycles", 10, "Shopping trips.")
@_declare_count("--purchases", 10, "The most for each user and cycle.")
@_declare_count("--wishes", 40, "On each wish list.")
def market(seed: int, form: str | None, output: str | None, cycles: int, **sizes: Any) -> None:
    """Purchases, with their prices."""
    from qarma.core.generators.market import Market

    _write_events(
        Market(seed, **sizes).transactions(cycles),
        ["entity", "time", "item", "price"],
        form,
        output,
    )


def _write_events(
    events: Iterable[dict[str, Any]], fields: list[str], form: str | None, output: str | None
) -> None:
    with destination(output) as out:
        if form == "csv" or (form is None and (output or "").lower().endswith(".csv")):
            text = io.StringIO()
            writer = csv.DictWriter(text, fields, lineterminator="\n")
            writer.writeheader()
            writer.writerows(events)
            out.write(text.getvalue().encode())
        else:
            out.writelines(orjson.dumps(event) + b"\n" for event in events)
