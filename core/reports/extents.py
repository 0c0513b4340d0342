"""What a backtest learned from and tested on, in words: its readings, machines and dates."""

import math
from datetime import tzinfo

from qarma.core.alerts.scoring.backtest import Backtest
from qarma.core.alerts.scoring.rounds import Extent
from qarma.core.events.times import FIRST_TIMESTAMP, format_time
from qarma.core.rules.wording import count_things, name_some

_MACHINES_NAMED = 12


def describe_training(result: Backtest, zone: tzinfo | None) -> str:
    if result.folds:
        return (
            f"The machines were dealt into {result.folds} groups, called folds. Each fold's rules "
            "were learned from the machines of the other folds."
        )
    if result.steps:
        return (
            f"The rules were learned {count_things(result.steps, 'time')}, as a service would "
            "have done it. Each such remine learned from the readings before it, and its rules "
            "were tested until the next."
        )
    return f"The rules were learned from {_describe(result.rounds[0].trained, zone)}."


def describe_test(result: Backtest, zone: tzinfo | None) -> str:
    tested = Extent.join(own.tested for own in result.rounds)
    said = f"They were tested on {_describe(tested, zone)}."
    if _has_no_machines(tested):
        said += " Each counts as a machine of its own, and is numbered if the data gives no name."
    elif len(result.rounds) == 1 and tested.entities.isdisjoint(result.rounds[0].trained.entities):
        said += f" Training saw none of these machines: {_name_machines(tested)}."
    return said


def list_rounds(result: Backtest, zone: tzinfo | None) -> list[list[str]]:
    """A table of the folds or the remines, with its header first."""
    rows = [["fold" if result.folds else "remine", "learned from", "tested on"]]
    for number, own in enumerate(result.rounds, 0 if result.folds else 1):
        names = f": {_name_machines(own.tested)}" if result.folds and own.tested.readings else ""
        rows.append(
            [str(number), _describe(own.trained, zone), _describe(own.tested, zone) + names]
        )
    return rows


def _describe(extent: Extent, zone: tzinfo | None) -> str:
    if not extent.readings:
        return "no readings"
    said = count_things(extent.readings, "reading")
    if not _has_no_machines(extent):
        said += f" of {count_things(len(extent.entities), 'machine')}"
    if math.isnan(extent.first):
        return f"{said}, without times"
    return f"{said}, from {_tell_time(extent.first, zone)} to {_tell_time(extent.last, zone)}"


def _has_no_machines(extent: Extent) -> bool:
    return extent.readings == len(extent.entities) > 1


def _tell_time(time: float, zone: tzinfo | None) -> str:
    return "time " * (time < FIRST_TIMESTAMP) + format_time(time, zone)


def _name_machines(extent: Extent) -> str:
    names = sorted(extent.entities, key=lambda name: (len(name), name))  # so 9 comes before 10
    return name_some(names[:_MACHINES_NAMED], len(names))
