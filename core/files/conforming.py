"""Makes a file that has settings of its own look like the others to every later step."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace

from qarma.core.base.errors import InputError
from qarma.core.events.fields import Role, Roles
from qarma.core.events.options import EventOptions
from qarma.core.events.recognition.names import TIME_NAME, says
from qarma.core.events.tables import Table, check_fields
from qarma.core.events.values import fold
from qarma.core.events.wrapping.arrays import flatten
from qarma.core.events.wrapping.envelopes import name_envelope
from qarma.core.events.wrapping.tables import join_times, unwrap_records
from qarma.core.events.zones import parse_zone
from qarma.core.files.own_settings import OF_EVENTS
from qarma.core.files.renaming import name_role, rename_entities, rename_fields
from qarma.core.files.source import InputFile

_RECORDS_SAMPLED = 50  # enough to show an envelope, even among tombstones
_ZONE = r"(?:utc|gmt)(?: ?[+-]\d\d?(?::?\d\d)?)?|[a-z]+(?:/[\w+-]+){1,2}"
_ZONE_IN_NOTE = re.compile(rf"time ?_?zone\W*?({_ZONE}|[+-]\d\d:\d\d|[cew]et)\W*$", re.IGNORECASE)
_ZONE_IN_NAME = re.compile(rf"[ _,(\[]({_ZONE})[)\]]?$", re.IGNORECASE)


def conform(table: Table, file: InputFile, notes: Iterable[str] = ()) -> Table:
    """`notes` are the lines above its header."""
    own, options = file.own, file.options
    table = replace(table, date_order=options.date_order if "date_order" in own else None)
    if "timezone" in own:
        table = replace(table, timezone=options.timezone)
    elif zone := _find_stated_zone(table, notes, file.roles):
        table = replace(table, timezone=zone)
        if fold(zone) != fold(options.timezone or "UTC"):
            file.notify(f"{table.source} says that its times are in {zone}, and is read so")
    table = replace(table, is_plain=not _is_wrapped(table, options))
    if own.keys() & set(OF_EVENTS) or file.renamed:
        table = _take_common_names(_unwrap(table, file), file)
    return rename_entities(table, Roles(file.common or options), file.renamed)


def _is_wrapped(table: Table, options: EventOptions) -> bool:
    """A log in CSV may well go with readings in an envelope."""
    if table.records is None or not (options.envelope or options.events_in):
        return False
    sample = table.sample(_RECORDS_SAMPLED)
    if options.envelope:  # Debezium's flattened rows need not show it
        return options.envelope == "debezium" or any(map(name_envelope, sample))
    holder = fold(options.events_in or "").partition(".")[0]
    names = (name for record in sample if isinstance(record, Mapping) for name in record)
    return any(fold(name).partition(".")[0] == holder for name in names)


def _unwrap(table: Table, file: InputFile) -> Table:
    options = table.adapt(file.options)
    if table.records is None:
        joined = join_times(table, file.roles)
        used_up = table.name_fields(file.roles, Role.TIME_OF_DAY)
        table = replace(rename_fields(joined, dict.fromkeys(used_up)), used_up=used_up)
    else:
        table = unwrap_records(table, options, file.notify)
        flat = [flatten(r, file.roles) if type(r) is dict else r for r in table.records or ()]
        table = replace(table, records=flat)
    return replace(table, is_plain=True)


def _take_common_names(table: Table, file: InputFile) -> Table:
    """A field that only the other files' settings would take for the entity or time is dropped."""
    common, fields = Roles(file.common or file.options), table.fields()
    wanted = {name: file.own.get(name) for name in ("entity", "time", "time_of_day")}
    try:
        check_fields([*fields, *table.used_up], Roles(EventOptions.of(**wanted)))
    except InputError as error:
        raise InputError(f"{table.source}: its own {str(error).removeprefix('--')}") from None
    names: dict[str, str | None] = {}
    for field in fields:
        own, usual = file.roles.of(field), common.of(field)
        if own in (Role.ENTITY, Role.TIME) and own is not usual:
            names[field] = name_role(common, own)
        elif usual in (Role.ENTITY, Role.TIME, Role.TIME_OF_DAY) and own is not usual:
            names[field] = None
    return rename_fields(table, names)


def _find_stated_zone(table: Table, notes: Iterable[str], roles: Roles) -> str | None:
    """As in `Time (UTC)`, or in a line such as `Time zone: Europe/Oslo`."""
    times = table.name_fields(roles, Role.TIME)
    times = times or [name for name in table.columns if says(TIME_NAME, name)][:1]
    found = [*map(_ZONE_IN_NAME.search, times), *map(_ZONE_IN_NOTE.search, notes)]
    for match in filter(None, found):
        with suppress(ValueError):
            return parse_zone(match[1].replace(" ", ""))
    return None
