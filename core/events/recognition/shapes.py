"""Tries each shape on a sample, from the outermost wrapping inwards."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from qarma.core.base.errors import InputError
from qarma.core.base.option_sets import Setting
from qarma.core.events.baskets import LISTS
from qarma.core.events.fields import Roles
from qarma.core.events.options import EventOptions
from qarma.core.events.recognition.baskets import find_baskets
from qarma.core.events.recognition.columns import Columns, gather_columns, list_columns
from qarma.core.events.recognition.findings import Finding
from qarma.core.events.recognition.long_form import (
    find_descriptions,
    find_element_roles,
    find_long_form,
    find_metric_tags,
    find_quality,
    find_tag_and_values,
    find_time_of_day,
)
from qarma.core.events.recognition.names import match_names
from qarma.core.events.values import fold
from qarma.core.events.wrapping.envelopes import Record, name_envelope

_TITLES = {
    "telegraf": "Telegraf's metrics",
    "influx": "InfluxDB's line protocol",
    "cloudevents": "CloudEvents",
    "connect": "Kafka Connect's JSON",
    "debezium": "Debezium's change events",
}


def recognise(
    sample: Sequence[Any], options: EventOptions, *, has_times: bool = False
) -> Finding | None:
    """Find the outermost wrapping that the options do not open yet.

    With `has_times`, the records have times from outside, as Kafka's messages do.
    """
    if not options.envelope and (found := _find_envelope(sample)):
        return found
    if options.baskets:
        return None
    if sample and all(isinstance(record, LISTS) for record in sample):
        return Finding("baskets", {"baskets": True})
    roles = Roles(options)
    columns = gather_columns(sample, options, roles)
    return (
        find_metric_tags(sample, options)
        or _find_array(columns, options, roles)
        or find_long_form(columns, options, roles, has_times)
        or find_quality(columns, options, roles)
        or find_time_of_day(columns, options)
        or find_descriptions(columns, options, roles)
        or find_baskets(columns, options, roles)
        or _find_payload(columns, options, roles)
    )


def _find_envelope(sample: Sequence[Any]) -> Finding | None:
    names = Counter(name_envelope(record) for record in sample if record is not None)
    name = max(names, key=lambda each: names[each], default=None)
    return Finding(_TITLES[name], {"envelope": name}) if name else None


def name_shape(options: Mapping[str, Setting]) -> str:
    """What an envelope or `--baskets` reads."""
    return _TITLES.get(str(options.get("envelope")), "one basket on each line")


def _list_elements(values: list[Any]) -> list[Record]:
    return [each for value in values if type(value) is list for each in value if type(each) is dict]


def _find_array(columns: Columns, options: EventOptions, roles: Roles) -> Finding | None:
    named = [fold(name) for name in roles.list_used()]
    for name, values in columns.items():
        elements = _list_elements(values)
        if not elements or any(path.startswith(f"{fold(name)}.") for path in named):
            continue
        inner = list_columns(elements, roles, f"{name}.")
        if not options.tag and (found := find_tag_and_values(inner, roles)):
            flags = {"tag": found[0], "value": found[1], **find_element_roles(inner, options)}
            return Finding(f"an array {name!r} of names and values", flags)
        path = f"{options.events_in}.{name}" if options.events_in else name
        return Finding(f"several events in the array {name!r}", {"events_in": path})
    return None


def _find_payload(columns: Columns, options: EventOptions, roles: Roles) -> Finding | None:
    """A bridge puts what a device sent into one object, beside its own notes."""
    if options.envelope or options.events_in or any("." in name for name in roles.list_used()):
        return None
    holders = Counter(name.partition(".")[0] for name in columns if "." in name)
    for name in match_names(holders, "payload|data|body|message|values|d"):
        if 2 * holders[name] >= len(columns) and _is_in_all(name, columns):
            return Finding(f"each event inside {name!r}", {"events_in": name}, is_needed=False)
    return None


def _is_in_all(holder: str, columns: Columns) -> bool:
    inside = [len(values) for name, values in columns.items() if name.startswith(f"{holder}.")]
    return max(inside) == max(map(len, columns.values()))


def advise(
    sample: Sequence[Any], options: EventOptions, *, only_certain: bool = False
) -> str | None:
    """Say which options the data seems to need, unless the given ones reach into its wrapping.

    Only an envelope is certain, even in a sample of one.
    """
    try:
        found = recognise(sample, options)
    except (InputError, RecursionError):  # a bad value is reported where it is mapped
        return None
    if found and "envelope" in found.options:
        return None if any("." in name for name in options.entity) else str(found)
    return str(found) if found and found.is_needed and not only_certain else None
