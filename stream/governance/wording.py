"""Decisions in a technician's words."""

import re
from datetime import tzinfo

from qarma.core.base.errors import InputError
from qarma.core.events.times import as_time, format_time
from qarma.core.governance.results import DecisionEntry
from qarma.core.rules.conditions import printable

# Only where a summary puts a time, since a machine's name may look like one.
_TIME = re.compile(r"\b(at|from|to|until) (\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.\d+)?Z)")
_UNSIGNED = ("learn", "deploy")


def in_plain_words(summary: str, zone: tzinfo | None) -> str:
    """With local times, and with machines for entities."""

    def localize(match: re.Match[str]) -> str:
        try:
            return f"{match[1]} {format_time(as_time(match[2]), zone)}"
        except InputError:
            return match[0]

    return printable(_TIME.sub(localize, summary).replace(" all entities", " all machines"))


def tell_conflict(other: DecisionEntry, zone: tzinfo | None) -> str:
    who = printable(other.by) or ("the service" if other.action in _UNSIGNED else "somebody")
    what = in_plain_words(other.summary, zone)
    note = f', with the note "{other.note}"' if other.note else ""
    return (
        "another decision came first, so yours was not saved: at "
        f"{format_time(as_time(other.time), zone)}, {who} {what}{note} "
        f"(decision {other.number}). If you still want yours, start it afresh"
    )
