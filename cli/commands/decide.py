"""The commands that decide: on alert sets, on rules, on alerts and on entities."""

import getpass
import sys
from contextlib import suppress
from typing import Any
from urllib.parse import quote

import click

from qarma.cli import overviews
from qarma.cli.client import Client, read_answer, with_client
from qarma.cli.commands.status import print_answer, text_or_json
from qarma.cli.flags import Command
from qarma.cli.terminal import notify
from qarma.core.base.errors import InputError, QarmaError
from qarma.core.governance.results import DecisionEntry
from qarma.core.rules.conditions import printable
from qarma.stream.answers.decisions import Trial


def _find_user() -> str:
    with suppress(OSError, KeyError):  # a container may run as a user without a name
        return getpass.getuser()
    return ""


def signed(command: Command) -> Command:
    note = click.option(
        "--note", metavar="TEXT", help="Your reason, which is kept with the decision."
    )
    by = click.option(
        "--by", metavar="NAME", default=_find_user, help="Who decides. [default: your login]"
    )
    return with_client(note(by(command)))


def decide(client: Client, *path: str, **body: Any) -> DecisionEntry:
    if not all(part.strip() for part in path):
        raise InputError("an id or a name must not be empty")
    url = "".join("/" + quote(part.strip(), safe="", errors="replace") for part in path)
    decision = read_answer(client.post(url, **body), DecisionEntry)
    click.echo(printable(client.localize(decision.summary)))
    return decision


def check_spelling(client: Client, entity: str) -> None:
    try:
        client.fetch(f"/entities/{quote(entity, safe='')}", limit=1)
    except InputError:
        notify(f"no history of {entity} is stored; check the spelling")
    except QarmaError:  # its shard is between workers, and the decision holds all the same
        return


@click.command()
@click.argument("candidate", required=False)
@signed
def approve(client: Client, **body: Any) -> None:
    """Put the new alert rules that wait for approval in force.

    `qarma candidate` shows them. Give its id as CANDIDATE, to be sure that you approve what you
    saw.

    \b
    Example:
      qarma approve --note 'fewer false alarms'
    """
    decide(client, "candidate", "approve", **body)


@click.command()
@click.argument("set", type=click.IntRange(1, 2**31), required=False)
@signed
def rollback(client: Client, **body: Any) -> None:
    """Go back to an earlier alert set.

    SET is its number in `qarma sets`. Without one, it goes back to the set before this one.

    \b
    Example:
      qarma rollback --note 'too many false alarms'
    """
    decide(client, "alert-sets", "rollback", **body)
    notify("the next new alert set waits for `qarma approve`")


def _make_rule_command(action: str, summary: str) -> click.Command:
    example = f"qarma {action} 9f2c41d07ab35e68 --note 'agreed with the night shift'"
    help = f"{summary}\n\n`qarma sets` shows each rule's id.\n\n\b\nExample:\n  {example}"

    @click.command(action, help=help)
    @click.argument("rule_id")
    @signed
    def decide_on_rule(client: Client, rule_id: str, **body: Any) -> None:
        decide(client, "rules", rule_id, action, **body)

    return decide_on_rule


pin = _make_rule_command("pin", "Keep a rule alerting, whichever alert set is in force.")
unpin = _make_rule_command("unpin", "Undo a pin, or remove a rule that you added.")
disable = _make_rule_command("disable", "Keep a rule from alerting, at any thresholds.")
enable = _make_rule_command("enable", "Let a disabled rule alert again.")


@click.command("add-rule")
@click.argument("text")
@signed
@click.option(
    "--target",
    metavar="TARGET",
    help="The target that the rule predicts, if the service has several.",
)
@click.option("--yes", is_flag=True, help="Add it without asking.")
@text_or_json
def add_rule(client: Client, yes: bool, form: str, **body: Any) -> None:
    """Try a rule of your own, and add it to the alert rules.

    It first shows how the rule would have done on the stored histories, and then asks.

    \b
    Example:
      qarma add-rule 'x18 >= 80 and x19 >= 80'
    """
    answer = client.post("/rules", accept=yes, **body)
    print_answer(client, answer, form, Trial, overviews.show_trial)
    if not yes and sys.stdin.isatty():
        with suppress(click.Abort):
            if click.confirm("Add this rule?", err=True):
                answer = client.post("/rules", accept=True, **body)
    decision = read_answer(answer, Trial).decision
    notify(decision.summary if decision else "not added; --yes adds it")


@click.command()
@click.argument("alert_id")
@signed
@click.option(
    "--outcome",
    type=click.Choice(["real-fault", "false-alarm", "unknown"]),
    help="What the technician found. `unknown` clears an outcome that was given before.",
)
def acknowledge(client: Client, alert_id: str, outcome: str | None, **body: Any) -> None:
    """Record that an alert was seen, and what was found.

    `qarma status` shows each open alert's id.

    \b
    Example:
      qarma acknowledge c01d5e7a90b2f644 --outcome real-fault
    """
    found = outcome and outcome.replace("-", "_")
    decide(client, "alerts", alert_id, "acknowledge", outcome=found, **body)


@click.command()
@click.argument("alert_id")
@signed
def close(client: Client, alert_id: str, **body: Any) -> None:
    """End an open alert, as when its machine is gone.

    If a rule still fires on the machine, its next reading opens a new alert.

    \b
    Example:
      qarma close c01d5e7a90b2f644 --note 'pump scrapped'
    """
    decide(client, "alerts", alert_id, "close", **body)


@click.command()
@click.argument("entity")
@signed
@click.option(
    "--for",
    "length",
    required=True,
    metavar="DURATION",
    help="How long, such as 8h, 1h30m or '2 days'.",
)
def snooze(client: Client, entity: str, length: str, **body: Any) -> None:
    """Open no alert for a machine for a while, as in a repair.

    \b
    Example:
      qarma snooze pump-7 --for 8h --note 'new bearing'
    """
    name = str(decide(client, "entities", entity, "snooze", **body, **{"for": length}).entity)
    check_spelling(client, name)


@click.command()
@click.argument("entity")
@signed
def unsnooze(client: Client, entity: str, **body: Any) -> None:
    """End a machine's snooze early.

    \b
    Example:
      qarma unsnooze pump-7
    """
    decide(client, "entities", entity, "unsnooze", **body)
