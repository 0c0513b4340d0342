"""The options for reading events."""

from dataclasses import dataclass

from qarma.core.base.option_sets import (
    OptionSet,
    choice,
    option,
    text,
)


@dataclass(frozen=True, kw_only=True)
class EventOptions(OptionSet):
    """What each field of an event is for."""

    entity: tuple[str, ...] = option(
        (), text, "FIELD", "Field that names the entity. [default: entity]", repeat=True
    )
    time: tuple[str, ...] = option(
        (), text, "FIELD", "Field that holds the time. [default: time]", repeat=True
    )
    item: tuple[str, ...] = option(
        (), text, "FIELD", "Field that names a transaction's item. [default: item]", repeat=True
    )
    ignore: tuple[str, ...] = option((), text, "FIELD", "Field to drop.", repeat=True)
    date_order: str | None = option(
        None,
        choice("dmy", "mdy", "serial"),
        "dmy|mdy|serial",
        "Whether 01/02/2026 is 1 February or January 2; serial is a spreadsheet's count of days.",
    )
