"""The commands that correct the record."""

import sys
from typing import Any

import click

from qarma.cli.client import Client
from qarma.cli.commands.decide import check_spelling, decide, signed
from qarma.cli.terminal import notify
from qarma.core.base.errors import InputError
from qarma.core.rules.conditions import printable

_for_target = click.option(
    "--target", metavar="TARGET", help="The kind of failure, if the service has several targets."
)


def _correct(client: Client, *path: str, **body: Any) -> None:
    number = decide(client, *path, **body).number
    notify(f"the next remine learns from this; `qarma undo {number}` takes it back")


@click.command("record-failure")
@click.argument("entity")
@signed
@click.option("--at", metavar="TIME", help="When it began. [default: now]")
@click.option("--until", metavar="TIME", help="When it was over, if the service has --failure-end.")
@_for_target
def record_failure(client: Client, entity: str, **body: Any) -> None:
    """Record a failure that no event has told of.

    \b
    Example:
      qarma record-failure pump-7 --at '2026-01-05 10:00' --note 'bearing seized'
    """
    _correct(client, "entities", entity, "record-failure", **body)


@click.command()
@click.argument("entity")
@signed
@click.option("--at", metavar="TIME", help="Any time within it. [default: the latest failure]")
@_for_target
def withdraw(client: Client, entity: str, **body: Any) -> None:
    """Take back a failure that was recorded by mistake.

    \b
    Example:
      qarma withdraw pump-7 --at '2026-01-05 10:00' --note 'it was pump 17'
    """
    _correct(client, "entities", entity, "withdraw", **body)


@click.command()
@click.argument("entities", nargs=-1)
@signed
@click.option("--all", "of_all", is_flag=True, help="Exclude the period for every entity.")
@click.option("--from", "start", metavar="TIME", help="When it begins. [default: now]")
@click.option("--until", metavar="TIME", help="When it ends.")
@click.option("--for", "length", metavar="DURATION", help="Or how long it lasts, such as 8h.")
def exclude(
    client: Client,
    entities: tuple[str, ...],
    of_all: bool,
    start: str | None,
    length: str | None,
    **body: Any,
) -> None:
    """Leave out a period of bad data or planned work.

    Its readings are not learned from, not scored, and open no alert.

    \b
    Example:
      qarma exclude pump-7 pump-8 --from '2026-01-05 06:00' --for 8h
    """
    if of_all == bool(entities):
        raise InputError("name the entities, or pass --all")
    _correct(client, "exclusions", entities=entities, **body, **{"from": start, "for": length})
    for entity in entities[:20]:
        check_spelling(client, entity)


@click.command()
@click.argument("entities", nargs=-1)
@signed
@click.option("--all", "of_all", is_flag=True, help="Learn all again, and what they share too.")
@click.option(
    "--from",
    "start",
    metavar="TIME",
    help="Learn from the readings since then. [default: all that are stored]",
)
def relearn(
    client: Client, entities: tuple[str, ...], of_all: bool, start: str | None, **body: Any
) -> None:
    """Learn again what is normal, with --unusual.

    Normal never follows a machine by itself, since a slow fault would then go unseen. Ask for this
    when a machine is healthy but runs differently, or when there is much more history.

    \b
    Example:
      qarma relearn pump-7 --from '2026-01-05 10:00' --note 'new impeller'
    """
    if of_all == bool(entities):
        raise InputError("name the entities, or pass --all")
    decide(client, "relearn", entities=entities, **body, **{"from": start})
    notify("the next remine does this, if there are enough readings; `qarma status` tells")


@click.command()
@click.argument("entity")
@signed
@click.option("--yes", is_flag=True, help="Delete it without asking.")
def forget(client: Client, entity: str, yes: bool, **body: Any) -> None:
    """Delete all that is stored of an entity.

    Its alerts end, and its old events are dropped if they come again. They stay on the events
    topic for as long as Kafka keeps them.

    \b
    Example:
      qarma forget test-rig --note 'never was a real machine'
    """
    question = f"Delete all histories of {printable(entity)} for good?"
    if not (yes or (sys.stdin.isatty() and click.confirm(question, err=True))):
        raise InputError("nothing was deleted; --yes deletes without asking")
    decide(client, "entities", entity, "forget", confirm=entity, **body)


@click.command()
@click.argument("number", type=click.IntRange(1))
@signed
def undo(client: Client, number: int, **body: Any) -> None:
    """Undo a correction.

    NUMBER is its number in `qarma decisions`. After a `forget`, the entity's old events are taken
    in again if you send them.

    \b
    Example:
      qarma undo 12
    """
    decide(client, "decisions", str(number), "undo", **body)
