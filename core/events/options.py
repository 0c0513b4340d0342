"""The options for reading events."""

from dataclasses import dataclass, replace
from datetime import tzinfo
from typing import Self

from qarma.core.base.errors import InputError
from qarma.core.base.option_sets import OptionSet, choice_option, list_option, option, switch, text
from qarma.core.events.zones import find_zone, parse_zone


class NeedsOption(InputError):
    """Data that cannot be read without an option, which `qarma inspect` then proposes."""

    def __init__(self, message: str, **options: str | bool) -> None:
        super().__init__(message)
        self.options = options


class MissingExtra(InputError):
    """A format whose library is not installed."""

    def __init__(self, what: str, extra: str) -> None:
        super().__init__(f"{what} needs the {extra} extra: install 'qarma-stream[{extra}]'")


@dataclass(frozen=True, kw_only=True)
class ZoneOptions(OptionSet):
    timezone: str | None = option(
        None,
        parse_zone,
        "ZONE",
        "The zone of times that state none, and of those that people are shown, such as "
        "Europe/Berlin. [default: UTC]",
    )

    @property
    def zone(self) -> tzinfo | None:
        return find_zone(self.timezone)


@dataclass(frozen=True, kw_only=True)
class EventOptions(ZoneOptions):
    """How events are wrapped, and what each field of an event is for."""

    entity: tuple[str, ...] = list_option(
        "FIELD", "The field that names the machine, or other entity. [default: entity]"
    )
    time: tuple[str, ...] = list_option(
        "FIELD", "The field that holds the time or the cycle. [default: time]"
    )
    item: tuple[str, ...] = list_option(
        "FIELD", "The field that names what was bought or rated, in such data. [default: item]"
    )
    ignore: tuple[str, ...] = list_option(
        "FIELD", "Drop this field, such as an id, or one that is filled in only after a failure."
    )
    date_order: str | None = choice_option(
        "dmy|mdy|serial",
        "Whether 01/02/2026 is 1 February or January 2; serial is a spreadsheet's count of days.",
    )
    time_of_day: tuple[str, ...] = list_option(
        "FIELD", "The field with the time of day, if --time has only the date."
    )
    failure_end: str | None = option(
        None,
        text,
        "FIELD",
        "The field with the time at which a failure was over. Until then, the machine is down.",
    )

    envelope: str | None = choice_option(
        "telegraf|influx|cloudevents|connect|debezium", "The format that the events are wrapped in."
    )
    name_by_measurement: bool = option(
        False, switch, "", "Name the fields from Telegraf or InfluxDB as MEASUREMENT.FIELD."
    )
    events_in: str | None = option(
        None,
        text,
        "FIELD",
        "The array that holds the events of a message. They share its other fields.",
    )
    tag: tuple[str, ...] = list_option(
        "FIELD", "The field that names the sensor, where each row holds one value."
    )
    value: tuple[str, ...] = list_option(
        "FIELD", "The field with that sensor's value. [default: value]"
    )
    quality: tuple[str, ...] = list_option(
        "FIELD", "The field that says whether a reading is good. Other readings are left out."
    )
    good: tuple[str, ...] = list_option(
        "VALUE", "A value of --quality that means good. [default: Good, OK, true, and 192 to 255]"
    )
    baskets: bool = option(
        False, switch, "", "Read each line, list or row of true and false as a basket of items."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.value and not self.tag:
            raise InputError("--value needs a --tag, which names the sensor")
        if self.good and not self.quality:
            raise InputError("--good needs a --quality field")
        if self.tag and (set(self.item) - {"item"} or self.baskets):
            raise InputError("--tag is for readings, and cannot go with --item or --baskets")
        if self.name_by_measurement and self.envelope not in ("telegraf", "influx"):
            raise InputError("--name-by-measurement needs --envelope telegraf or influx")

    def without_wrapping(self) -> Self:
        return replace(self, envelope=None, events_in=None, name_by_measurement=False)

    @property
    def needs_machines(self) -> bool:
        """Whether a table of times without entities is taken to be of one machine."""
        return False
