"""Works out what a sample's events are wrapped in, and the entity and time around them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from qarma.core.base.option_sets import Setting
from qarma.core.events.fields import KEY, TIMESTAMP, Role, Roles
from qarma.core.events.options import EventOptions, NeedsOption
from qarma.core.events.recognition.columns import list_columns
from qarma.core.events.recognition.findings import Finding
from qarma.core.events.recognition.long_form import find_time_of_day
from qarma.core.events.recognition.shapes import name_shape, recognise
from qarma.core.events.tables import Table
from qarma.core.events.times import FIRST_TIMESTAMP
from qarma.core.events.wrapping.arrays import flatten
from qarma.core.events.wrapping.envelopes import Record
from qarma.core.events.wrapping.unwrapper import Unwrapper
from qarma.core.histories.options import DataOptions
from qarma.core.inspection.choices import Choice, extend_options
from qarma.core.inspection.clocks import holds_timestamps
from qarma.core.inspection.fields import Field, describe_fields, rank_entities, rank_times
from qarma.core.inspection.own_settings import choose_for_files
from qarma.core.inspection.samples import Sample

_MOST_STEPS = 8  # real data has fewer wrappings, so more means going round in circles
_RECORDS_SAMPLED = 5000  # of each file, since every step opens them again
_METRICS = ("telegraf", "influx")
_PLUMBING = r"^(host|hostname|gateway|agent|topic|url|server|path)$"
_ROW_NOTES = r"mill|^ms$|marker|checksum|comment|^(row|record|seq)"
_NO_FIELD = "qarma:none"  # keeps an envelope from filling in its own entity and time


class Shape(NamedTuple):
    options: DataOptions
    wrapped: list[Table]  # as read with these options
    notices: list[str]  # from reading them
    findings: list[Finding]


def settle_shape(sample: Sample, options: DataOptions, *, for_sending: bool = False) -> Shape:
    """Open one wrapping after the other, until none is left."""
    findings: list[Finding] = []

    def counts(finding: Finding) -> bool:
        """Baskets are sent as lists, so only the user may say that a table holds them."""
        return not for_sending or (finding.is_needed and "baskets" not in finding.options)

    while True:
        notices: list[str] = []
        found: Finding | None
        try:
            wrapped = sample.read_wrapped(options, notices.append)
        except NeedsOption as error:
            found = Finding(name_shape(error.options), error.options)
            if not counts(found):
                raise
        else:
            tried = (_recognise_in(table, wrapped, options, sample.has_times) for table in wrapped)
            found = next(filter(counts, filter(None, tried)), None)
            if not found or len(findings) >= _MOST_STEPS:
                return Shape(options, wrapped, notices, findings)
        findings.append(found)
        if not sample.adopt([Choice(found.options, "")]):
            options = _extend(options, found.options)


def _recognise_in(
    table: Table, among: list[Table], options: DataOptions, has_times: bool
) -> Finding | None:
    """A log that has the date and the time in two fields says nothing of the readings' fields."""
    records, main = table.sample(_RECORDS_SAMPLED), max(among, key=lambda each: each.length)
    if table.records is None and table is not main and not table.used_up:
        roles, neutral = Roles(options), EventOptions()
        split = find_time_of_day(list_columns(records, Roles(neutral)), neutral)
        own = {name: str(field) for name, field in split.options.items()} if split else {}
        is_known = all(roles.of(field).name.lower() == name for name, field in own.items())
        if split and not is_known and not {*own.values()} <= {*main.fields()}:
            paths = [each.source for each in among]
            return Finding(split.what, choose_for_files([table.source], paths, own, "").settings)
    return recognise(records, table.adapt(options), has_times=has_times)


def _extend(options: DataOptions, more: Mapping[str, Setting]) -> DataOptions:
    """Only `ignore` gains values; what was found for another option replaces it."""
    others: Any = {name: value for name, value in more.items() if name != "ignore"}
    return extend_options(replace(options, **others), {"ignore": more.get("ignore", [])})


def settle_identity(shape: Shape, sample: Sample) -> DataOptions:
    """Find the entity and the time around the readings, and drop what only describes the route."""
    options, outside = shape.options, sample.list_message_fields()
    is_wrapped = bool(options.envelope or options.events_in or options.tag)
    if options.baskets or not (is_wrapped or outside):
        return options
    bare = replace(options, entity=(_NO_FIELD,), time=(_NO_FIELD,))
    records = _open(shape.wrapped, options if options.envelope in _METRICS else bare)
    fields = describe_fields([Table("", len(records), records=records)], Roles(options))
    time = _choose_time(fields, options)
    entity = _choose_entity(fields, records, time, options) if is_wrapped else None
    more: dict[str, Setting] = {}
    if time and time.role is Role.DATA:
        more["time"] = time.name
    if entity and entity.role is Role.DATA:
        more["entity"] = entity.name
    has_own = any(field.role is Role.ENTITY for field in fields)
    has_entity = options.entity or entity or has_own or (not is_wrapped and rank_entities(fields))
    if not has_entity and (name := _find_outer_entity(shape, outside)):
        more["entity"] = name
    has_own_time = options.envelope in (*_METRICS, "cloudevents", "debezium") and any(
        "time" in record for record in _open(shape.wrapped, options)
    )
    # Readings that were sent in bulk share their timestamps, and would merge.
    is_timely = options.tag or len(set(map(repr, outside))) >= 0.95 * len(outside)
    if outside and is_timely and not (options.time or time or has_own_time):
        more["time"] = TIMESTAMP
    if is_wrapped:
        rest = [f for f in fields if f.role is Role.DATA and f not in (entity, time)]
        more["ignore"] = [f.name for f in rest if _describes_route(f, options)]
    options = _extend(options, more)
    return replace(options, name_by_measurement=True) if _pools_fields(shape, options) else options


def _open(wrapped: list[Table], options: DataOptions) -> list[Record]:
    unwrapper, roles = Unwrapper(options), Roles(options)
    # Beside the wrapped readings may stand a plain log, whose fields are settled later.
    if options.envelope or options.events_in:
        wrapped = [table for table in wrapped if not table.is_plain] or wrapped
    elif options.tag:
        wrapped = [t for t in wrapped if t.records or t.name_fields(roles, Role.VALUE)] or wrapped
    records = (record for table in wrapped for record in table.sample(_RECORDS_SAMPLED))
    parts = (part for record in records for part in unwrapper.open(record))
    return [flatten(part, roles) for part in parts if type(part) is dict]


def _is_timestamp(field: Field) -> bool:
    return field.kind == "time" or (field.kind == "number" and field.levels[0] >= FIRST_TIMESTAMP)


def _choose_time(fields: list[Field], options: DataOptions) -> Field | None:
    """A row's own time beats its envelope's, but a sensor called `cycle_time` is no time."""
    if options.time or options.envelope in _METRICS:
        return None
    likely = [field for field in fields if field.role is Role.TIME] or rank_times(fields)
    likely += [field for field in fields if field.role is Role.DATA and holds_timestamps(field)]
    if options.envelope in ("cloudevents", "debezium"):
        likely = [field for field in likely if field.role is Role.TIME or _is_timestamp(field)]
    if options.events_in:  # the elements' times vary more than that of their message
        likely.sort(key=lambda field: (not _is_timestamp(field), -field.distinct))
    return next(iter(likely), None)


def _choose_entity(
    fields: list[Field], records: list[Record], time: Field | None, options: DataOptions
) -> Field | None:
    if options.entity:
        return None
    named = [field for field in fields if field.role is Role.ENTITY] or rank_entities(fields)
    if named and not named[0].is_named(_PLUMBING):
        return named[0]
    if options.envelope == "cloudevents":
        return None  # which has its subject or its source
    # Otherwise take the text that tells apart the records of one time and tag.
    if options.envelope in _METRICS:
        moment = ["time", *options.time]
    else:
        moment = [time.name if time else "", *options.time, *options.time_of_day]

    def count_distinct(*more: str) -> int:
        names = [*moment, *options.tag, *more]
        return len({tuple(str(record.get(name)) for name in names) for record in records})

    texts = [f for f in fields if f.role is Role.DATA and f.kind == "text"]
    repeated = [f for f in texts if 1 < f.distinct <= f.filled / 2]
    repeated.sort(key=lambda field: field.is_named(_PLUMBING))
    best = max(repeated, key=lambda field: count_distinct(field.name), default=None)
    if best and count_distinct(best.name) >= 1.5 * count_distinct():
        return best
    return next(iter(named), None)


def _find_outer_entity(shape: Shape, outside: list[Record]) -> str | None:
    """Look in the envelope's attributes, then in the message's key and headers."""
    options = shape.options
    if options.envelope == "cloudevents" and any(
        "entity" in record for record in _open(shape.wrapped, options)
    ):
        return None  # the subject
    fields = describe_fields([Table("", len(outside), records=outside)], Roles(options))
    fields = [field for field in fields if field.name != TIMESTAMP]
    key = next((field for field in fields if field.name == KEY), None)
    if named := rank_entities(fields):
        return named[0].name
    if key and not options.tag and key.distinct < max(key.filled, 2):
        return KEY
    if options.envelope == "cloudevents":
        return "source"
    return "measurement" if options.envelope in _METRICS and not options.tag else None


def _describes_route(field: Field, options: DataOptions) -> bool:
    if field.kind == "time" or (field.is_named("time|stamp|^ts$") and _is_timestamp(field)):
        return True
    if field.is_named("^(qos|retain|retained)$"):
        return True
    if options.tag and (field.is_named(_ROW_NOTES) or field.is_id):
        return True
    is_constant = field.kind == "text" and field.distinct == 1 < field.filled
    is_around = options.envelope in _METRICS or options.events_in
    return bool(is_around and field.kind == "text" and (is_constant or field.is_named(_PLUMBING)))


def _pools_fields(shape: Shape, options: DataOptions) -> bool:
    """Whether one entity has a field of the same name in two measurements."""
    if options.envelope not in _METRICS or options.tag or "measurement" in options.entity:
        return False
    roles, first = Roles(options), dict[Any, Any]()
    for record in _open(shape.wrapped, replace(options, entity=("measurement",))):
        entity = [str(value) for name, value in record.items() if roles.of(name) is Role.ENTITY]
        for name, value in record.items():
            if type(value) in (int, float) and roles.of(name) is Role.DATA and name != "value":
                measurement = record.get("measurement")
                if first.setdefault((*entity, name), measurement) != measurement:
                    return True
    return False
