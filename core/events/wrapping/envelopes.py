"""Opens the envelopes of Telegraf, InfluxDB, CloudEvents, Kafka Connect and Debezium."""

import base64
import json
import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import count
from typing import Any, NamedTuple

from qarma.core.base.errors import InputError
from qarma.core.events.fields import Role, Roles
from qarma.core.events.options import EventOptions
from qarma.core.events.values import brief, fold
from qarma.core.events.wrapping.debezium import read_column
from qarma.core.events.wrapping.extended_json import read_document
from qarma.core.events.wrapping.line_protocol import is_point, parse_point, split_points
from qarma.core.events.wrapping.logical_types import apply_schema

Record = dict[str, Any]  # an event, or its wrapping, as the user's JSON has it

_CLOUDEVENT_NEEDS = ("specversion", "id", "source", "type")
_WRITES, _OTHER_CHANGES = ("c", "r", "u"), ("d", "t", "m")
_OUTSIDE_SNAPSHOTS = (None, False, "false", "")  # Protobuf has "" for a NULL
_CHARSET = re.compile(r'charset="?(utf-16(?:[bl]e)?|iso-8859-\d+|windows-125\d)\b')
_MOST_FIELDS_WATCHED = 10_000  # so that a stream of ever new names cannot fill the memory
_METRICS_REMEMBERED = 1024  # shapes of metrics: far more than the plugins of one Telegraf
_WIDEST_REMEMBERED = 500  # tags and fields, so that those shapes take little memory


class Refused(NamedTuple):
    """A part of a message that is no event. The other parts go on."""

    part: Any
    error: InputError


class _MetricPlan(NamedTuple):
    """How to open every metric with the same names."""

    keeps_names: bool  # whether the record starts with the tags and fields as they were sent
    places: list[tuple[str, int]]  # of the rest, among the name, timestamp, tags and fields


def name_envelope(record: Any) -> str | None:
    """The envelope that a record seems to be in."""
    if isinstance(record, str):
        return "influx" if is_point(record.strip().partition("\n")[0]) else None
    if type(record) is not dict:
        return None
    if has_connect_schema(record):
        return "debezium" if _is_change(record["payload"]) else "connect"
    if _is_change(record):
        return "debezium"
    if all(name in record for name in _CLOUDEVENT_NEEDS):
        return "cloudevents"
    batch = record.get("metrics")
    metric = batch[0] if type(batch) is list and batch else record
    is_metric = type(metric) is dict and type(metric.get("fields")) is dict
    return "telegraf" if is_metric and metric.keys() & {"tags", "timestamp"} else None


def has_connect_schema(record: Any) -> bool:
    return (
        type(record) is dict
        and record.keys() == {"schema", "payload"}
        and isinstance(record["schema"], dict | None)
    )


def _is_change(record: Any) -> bool:
    if type(record) is not dict:
        return False
    is_whole = "op" in record and bool(record.keys() & {"before", "after", "source"})
    return (is_whole and record["op"] in _WRITES + _OTHER_CHANGES) or _is_flattened(record)


def _is_flattened(change: Record) -> bool:
    """Debezium's own transformation leaves the row, and may add notes that start with `__`."""
    return "__deleted" in change or "__op" in change


def _is_bare_row(record: Any) -> bool:
    """By default that transformation adds no notes, so anything but an envelope may be a row."""
    return (
        type(record) is dict
        and not record.keys() >= {"op", "after"}
        and name_envelope(record) is None
    )


class Envelopes:
    """An envelope's own attributes become fields only where a flag names them."""

    def __init__(self, options: EventOptions, passed_over: Counter[str]) -> None:
        self._options, self._roles, self._passed_over = options, Roles(options), passed_over
        self._named = set(map(fold, self._roles.list_used()))
        paths = map(fold, [*self._roles.list_used(), *options.ignore])
        self._reached_into = {path.partition(".$")[0] for path in paths if ".$" in path}
        self._measurements: dict[str, str] = {}  # by field: where it was first seen
        self.notice: str | None = None
        self._names_by_measurement = not (options.tag or self._named & {"measurement", "name"})
        self._plan_metric = lru_cache(_METRICS_REMEMBERED)(self._place_values)
        self._open_part: Callable[[Any], list[Any]] = {
            "telegraf": self._open_metric,
            "influx": lambda point: self._open_metric(parse_point(point)),
            "cloudevents": self._open_cloudevent,
            "connect": self._open_connect,
            "debezium": self._open_change,
        }[options.envelope or ""]

    def open(self, record: Any) -> list[Any]:
        """Return the records inside, and a `Refused` for each part that does not fit."""
        found = []
        for part in self._list_parts(record):
            try:
                found += self._open_part(part)
            except InputError as error:
                found.append(Refused(part, error))
        return found

    def _list_parts(self, record: Any) -> list[Any]:
        if self._options.envelope == "influx":
            if not isinstance(record, str):
                raise self._refuse("line protocol", record)
            return [point for _, point in split_points(record)]
        is_batch = self._options.envelope == "telegraf" and type(record) is dict
        batch = record.get("metrics") if is_batch else None
        return batch if type(batch) is list else [record]

    def _open_metric(self, metric: Any) -> list[Any]:
        if type(metric) is not dict or type(fields := metric.get("fields")) is not dict:
            raise self._refuse("a Telegraf metric, which has an object of 'fields'", metric)
        if type(tags := metric.get("tags") or {}) is not dict:
            raise InputError(f"a metric's 'tags' must be an object, not {brief(tags)}")
        name, timestamp = metric.get("name"), metric.get("timestamp")
        measurement = name if self._names_by_measurement and type(name) is str else None
        is_wide = len(tags) + len(fields) > _WIDEST_REMEMBERED
        make_plan = self._place_values if is_wide else self._plan_metric
        plan = make_plan(measurement, (*tags,), (*fields,), timestamp is not None)
        record = tags | fields if plan.keeps_names else {}
        values = name, timestamp, *tags.values(), *fields.values()
        for key, place in plan.places:
            record[key] = values[place]
        return [record]

    def _place_values(
        self, measurement: str | None, tags: Sequence[str], keys: Sequence[str], has_time: bool
    ) -> _MetricPlan:
        """Open a metric that has, instead of each value, the place of that value."""
        name, timestamp, places = 0, 1 if has_time else None, count(2)
        own_tags, fields = (dict(zip(names, places, strict=False)) for names in (tags, keys))
        as_sent = [*own_tags.items(), *fields.items()]
        if measurement is not None:
            fields = self._name_fields(measurement, fields)
        record = {f"tags.{key}" if key in fields else key: at for key, at in own_tags.items()}
        record |= fields
        if not self._options.time and has_time:
            for key in [key for key in record if self._roles.of(str(key)) is Role.TIME]:
                record[f"fields.{key}"] = record.pop(key)
        attributes = {"measurement": name, "name": name, "timestamp": 1, "time": 1}
        placed = list(self._complete(record, attributes, timestamp).items())
        keeps_names = placed[: len(as_sent)] == as_sent
        return _MetricPlan(keeps_names, placed[len(as_sent) :] if keeps_names else placed)

    def _name_fields(self, measurement: str, fields: Record) -> Record:
        """A field called `value` is named by its measurement, as is InfluxDB's custom."""
        named = {}
        for key, value in fields.items():
            if self._roles.of(str(key)) not in (Role.DATA, Role.IGNORE):
                named[key] = value
            elif key == "value":
                named[measurement] = value
            elif self._options.name_by_measurement:
                named[f"{measurement}.{key}"] = value
            else:
                named[key] = value
                self._watch_for_pooling(measurement, key)
        return named

    def _watch_for_pooling(self, measurement: str, field: str) -> None:
        if self.notice or len(self._measurements) > _MOST_FIELDS_WATCHED:
            return
        first = self._measurements.setdefault(field, measurement)
        if first != measurement and self._roles.of(str(field)) is Role.DATA:
            self.notice = (
                f"the measurements {brief(first)} and {brief(measurement)} both have the field "
                f"{brief(field)}, which is read as one item; keep them apart with "
                "--name-by-measurement, or pass --entity measurement if they are machines"
            )

    def _open_cloudevent(self, event: Any) -> list[Any]:
        missing = [n for n in _CLOUDEVENT_NEEDS if type(event) is not dict or not event.get(n)]
        if missing:
            raise self._refuse(f"a CloudEvent, which has the attribute {missing[0]!r}", event)
        data = event.get("data")
        if data is None and event.get("data_base64"):
            data = _read_encoded_data(event)
        elif isinstance(data, str) and data.lstrip()[:1] in ("{", "["):
            data = _parse_json(data, "'data'")
        if data is None:
            raise InputError("the CloudEvent has no 'data'")
        if not isinstance(data, dict | list):
            data = {"value": data}
        elif isinstance(data, list) and self._options.baskets:
            data = {"items": data}
        records = []
        for record in data if isinstance(data, list) else [data]:
            if type(record) is dict:
                record = self._complete(dict(record), event, event.get("time"))
                if not self._options.entity and event.get("subject"):
                    self._add_unless_there(record, Role.ENTITY, event["subject"])
            records.append(record)
        return records

    def _open_connect(self, message: Any) -> list[Any]:
        if message is not None and not has_connect_schema(message):
            raise self._refuse(
                "Kafka Connect's JSON, which has a 'schema' and a 'payload'", message
            )
        payload = _read_payload(message)
        if payload is None:
            self._passed_over["tombstones"] += 1
            return []
        return payload if type(payload) is list else [payload]

    def _open_change(self, message: Any) -> list[Any]:
        """A row that is deleted stays in the histories: the reading did happen."""
        change = _read_payload(message) if has_connect_schema(message) else message
        if change is None:
            self._passed_over["tombstones"] += 1
            return []
        is_change = _is_change(change)
        if not (is_change or _is_bare_row(change)):
            raise self._refuse("a Debezium change event, with an 'op' and an 'after'", change)
        if not is_change or _is_flattened(change):
            row = {key: value for key, value in change.items() if not str(key).startswith("__")}
            is_write = change.get("__op", "c") in _WRITES
            is_write &= change.get("__deleted") not in ("true", True)
            attributes, time = change, change.get("__source_ts_ms") or change.get("__ts_ms")
            operation, snapshot = change.get("__op"), change.get("__source_snapshot")
        else:
            row, is_write = change.get("after"), change["op"] in _WRITES
            source = change["source"] if type(change.get("source")) is dict else {}
            attributes = {"op": change["op"], "ts_ms": change.get("ts_ms")}
            attributes |= {f"source.{key}": value for key, value in source.items()}
            time = source.get("ts_ms") or change.get("ts_ms")
            operation, snapshot = change["op"], source.get("snapshot")
        if not is_write:
            self._passed_over["deletes and other changes without a row"] += 1
            return []
        if isinstance(row, str):  # as MongoDB's connector writes it
            row = read_document(_parse_json(row, "'after'"), self._reached_into)
        if type(row) is not dict:
            raise InputError(f"the change event's 'after' must be a row, not {brief(row)}")
        row = {key: read_column(value) for key, value in row.items()}
        if operation == "r" or snapshot not in _OUTSIDE_SNAPSHOTS:
            time = None  # it says when the table was copied, and would merge all of its rows
            self._watch_for_missing_time(row)
        return [self._complete(row, attributes, time)]

    def _watch_for_missing_time(self, row: Record) -> None:
        if not (self.notice or self._options.time or self._has(row, Role.TIME)):
            self.notice = (
                "the rows of Debezium's snapshot have no time, as a snapshot does not say when "
                "they were written; name the column that holds their time with --time"
            )

    def _complete(self, record: Record, attributes: Record, time: Any) -> Record:
        """Add the attributes that flags name, and the envelope's time if nothing else is."""
        for name, value in attributes.items() if self._named else ():
            if self._roles.of(str(name)) is not Role.DATA and fold(str(name)) in self._named:
                record.setdefault(name, value)
        if not self._options.time and time is not None:
            self._add_unless_there(record, Role.TIME, time)
        return record

    def _add_unless_there(self, record: Record, role: Role, value: Any) -> None:
        if not self._has(record, role):
            record[role.value] = value

    def _has(self, record: Record, role: Role) -> bool:
        role_of = self._roles.of
        return any(role_of(str(key)) is role and own is not None for key, own in record.items())

    def _refuse(self, wanted: str, found: Any) -> InputError:
        other = name_envelope(found)
        hint = f"; it seems to need --envelope {other}"
        hint *= other not in (None, self._options.envelope)
        return InputError(
            f"--envelope {self._options.envelope} needs {wanted}, not {brief(found)}{hint}"
        )


def _read_payload(message: Record | None) -> Any:
    if message is None or (payload := message["payload"]) is None:
        return None
    kind = (message["schema"] or {}).get("type")
    if kind in ("string", "bytes") and isinstance(payload, str):  # a bridge passes JSON on unread
        return _parse_json(payload, "'payload'", is_base64=kind == "bytes")
    return apply_schema(message["schema"], payload)


def read_plain_text(data: bytes, content_type: Any) -> str | None:
    """A CloudEvent's data as text, if its content type says that it is."""
    declared = str(content_type).strip().lower()
    if not declared.startswith("text/plain"):
        return None
    charset = found[1] if (found := _CHARSET.search(declared)) else "utf-8"
    try:
        return data.decode(charset)
    except (UnicodeError, LookupError):
        raise InputError(f"the CloudEvent's data is not text in {charset}") from None


def _read_encoded_data(event: Record) -> Any:
    try:
        return _parse_json(event["data_base64"], "'data_base64'", is_base64=True)
    except InputError as error:
        try:
            data = base64.b64decode(event["data_base64"], validate=True)
        except (ValueError, TypeError):
            raise error from None
        if (text := read_plain_text(data, event.get("datacontenttype"))) is None:
            raise
        return text


def _parse_json(written: Any, name: str, *, is_base64: bool = False) -> Any:
    try:
        return json.loads(base64.b64decode(written, validate=True) if is_base64 else written)
    except (ValueError, TypeError, RecursionError):
        raise InputError(f"the {name} does not hold JSON: {brief(written)}") from None
