import csv
import io
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import click
import orjson

from qarma.cli.flags import Command, Decorator, format_option
from qarma.cli.terminal import destination, notify
from qarma.core.base.errors import InputError

_Event = Mapping[str, str | float | None]


@click.group()
def generate() -> None:
    """Write made-up data to try qarma on.

    \b
    Example:
      qarma generate fleet --output pumps
    """


def _declare_count(name: str, default: int, help: str, least: int = 1) -> Decorator:
    kind = click.IntRange(least)
    return click.option(name, type=kind, default=default, metavar="N", help=help, show_default=True)


def _add_shared_options(command: Command) -> Command:
    command = click.option("--output", metavar="FILE", help="Write the events here.")(command)
    command = format_option("jsonl|csv", "[default: jsonl; csv for a .csv]")(command)
    return _declare_count("--seed", 0, "The same seed gives the same events.", 0)(command)


@generate.command()
@click.option(
    "--output",
    metavar="FOLDER",
    default="pumps",
    show_default=True,
    help="Write the files here. The folder must be new or empty.",
)
@_declare_count("--seed", 0, "The same seed gives the same files.", 0)
@click.option(
    "--realistic",
    is_flag=True,
    help="Add stops, downtime, failed reads and a stuck sensor. The log of failures is then "
    "written late, and in the local time of America/Chicago.",
)
@click.option(
    "--live-now",
    is_flag=True,
    help="Let live.csv end in this hour, in UTC, after seven calm weeks, so that its alerts are "
    "fresh when you send it to a service. The other files stay the same.",
)
def fleet(output: str, seed: int, realistic: bool, live_now: bool) -> None:
    """Write a plant's raw export of 40 pumps.

    The folder export/ has three months of readings, and a list of failures. The folder later/ has
    a fourth month, with a new kind of failure. In live.csv, three pumps are about to fail.

    \b
    Example:
      qarma generate fleet --output pumps
      qarma inspect pumps/export/*.csv
    """
    from qarma.core.generators.fleet import export_files

    folder, until = Path(output), time.time() if live_now else None
    try:
        if folder.is_dir() and any(folder.iterdir()):
            raise InputError(f"{output} is not empty; delete it, or give another --output")
        for name, rows in sorted(export_files(seed, realistic, until).items()):
            path = folder / name
            path.parent.mkdir(parents=True, exist_ok=True)
            _write_events(rows, list(rows[0]), "csv", str(path))
            notify(f"wrote {len(rows):,} rows to {path}")
    except OSError as error:
        raise InputError(f"cannot write to {output}: {error.strerror}") from None


@generate.command()
@_add_shared_options
@_declare_count("--normal", 35_000, "Readings of healthy machines.", 0)
@_declare_count("--failing", 100, "Readings that call for maintenance.", 0)
@click.option(
    "--live-now", is_flag=True, help="Let the readings end in this minute, and not in 2025."
)
def maintenance(
    seed: int, form: str | None, output: str | None, normal: int, failing: int, live_now: bool
) -> None:
    """Write the paper's readings with rare events.

    Most sensors are missing from each reading. The target is 'class>=10'.

    \b
    Example:
      qarma generate maintenance --normal 5000 --output past.jsonl
    """
    from qarma.core.generators.rare_events import FIELDS, readings

    until = time.time() if live_now else None
    _write_events(readings(seed, normal, failing, until), FIELDS, form, output)


@generate.command()
@_add_shared_options
@_declare_count("--users", 2000, "How many users shop.")
@_declare_count("--items", 2000, "How many items are on sale.")
@click.option(
    "--elastic",
    type=click.FloatRange(0, 1),
    default=0.51,
    metavar="SHARE",
    show_default=True,
    help="The share of the items that sell less at a higher price.",
)
@_declare_count("--cycles", 10, "Shopping trips of each user.")
@_declare_count("--purchases", 10, "The most that a user buys on one trip.")
@_declare_count("--wishes", 40, "Items on each wish list.")
def market(seed: int, form: str | None, output: str | None, cycles: int, **sizes: Any) -> None:
    """Write the paper's purchases, with their prices.

    \b
    Example:
      qarma generate market --users 300 --items 100 --output market.csv
    """
    from qarma.core.generators.market import Market

    purchases = Market(seed, **sizes).transactions(cycles)
    _write_events(purchases, ["entity", "time", "item", "price"], form, output)


def _write_events(
    events: Iterable[_Event], fields: list[str], form: str | None, output: str | None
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
