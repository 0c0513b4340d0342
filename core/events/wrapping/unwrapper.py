"""Turns one record, as it was sent, into the plain records of its events."""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

from qarma.core.base.errors import InputError
from qarma.core.events.fields import Role, Roles
from qarma.core.events.long_form import Qualities, check_tag, is_status_tag, join_time
from qarma.core.events.mapping import Incomplete, refuse_nesting
from qarma.core.events.options import EventOptions
from qarma.core.events.values import as_name, brief, fold, fold_cached, is_missing
from qarma.core.events.wrapping.arrays import check_sharing, flatten, has_no_arrays, split_at
from qarma.core.events.wrapping.envelopes import Envelopes, Record, Refused

BAD_QUALITY = "readings whose quality is not good"

_IDENTITY = (Role.ENTITY, Role.TIME, Role.TIME_OF_DAY)
_USED_UP = (Role.TAG, Role.VALUE, Role.QUALITY, Role.TIME_OF_DAY)
_DOUBTFUL_AFTER = 100  # readings left out, and none kept


class Unwrapper:
    """Opens the envelope, splits arrays, and lays the long form flat, in that order."""

    def __init__(self, options: EventOptions) -> None:
        self._options, self._roles = options, Roles(options)
        self._plain_roles = Roles(options, unwrapped=True)
        self._qualities, self.has_good = Qualities(options.good), False
        self.passed_over: Counter[str] = Counter()
        self.used_fields: set[str] = set()  # those that the plain records no longer have
        self._envelopes = Envelopes(options, self.passed_over) if options.envelope else None
        paths = [name for name in map(fold, self._roles.list_used()) if "." in name]
        self._holders = _list_holders(paths)
        self._tag_holders = _list_holders(map(fold, options.tag))
        self._reads_rows = bool(options.tag or options.quality or options.time_of_day)
        self._only_opens = not (options.events_in or paths or self._reads_rows)
        self.is_needed = bool(options.envelope) or not self._only_opens

    @property
    def notices(self) -> list[str]:
        found = [self._envelopes.notice] if self._envelopes and self._envelopes.notice else []
        if not self.has_good and self.passed_over[BAD_QUALITY] >= _DOUBTFUL_AFTER:
            found.append("no reading has had a good --quality; name the good values with --good")
        return found

    def unwrap(self, record: Any, context: Record | None = None) -> list[Any]:
        """Return the plain records, with a `Refused` in the place of each part that is none.

        `context` holds fields from outside the record, such as its message's headers.
        """
        if self._only_opens and not context:
            return self._open_envelope(record)
        return self._map_parts(record, lambda part: self._unwrap_part(part, context))

    def open(self, record: Any) -> list[Any]:
        """Take only the first two steps, which leave the fields as they were sent."""
        return self._map_parts(record, self._split)

    def _open_envelope(self, record: Any) -> list[Any]:
        try:
            return self._envelopes.open(record) if self._envelopes else [record]
        except InputError as error:
            return [Refused(record, error)]

    def _map_parts(self, record: Any, read: Callable[[Any], list[Any]]) -> list[Any]:
        found: list[Any] = []
        for part in self._open_envelope(record):
            try:
                found += [part] if type(part) is Refused else read(part)
            except InputError as error:
                found.append(Refused(part, error))
            except RecursionError:  # in comparing values, which the mapper would have refused
                found.append(Refused(part, refuse_nesting()))
        return found

    def _split(self, part: Any) -> list[Any]:
        return list(split_at(part, self._options.events_in)) if self._options.events_in else [part]

    def _unwrap_part(self, part: Any, context: Record | None) -> list[Any]:
        if context and self._options.tag and not isinstance(part, dict | list):
            part = {(*self._options.value, "value")[0]: part}  # its tag is in the key or a header
        elif context and self._options.baskets and type(part) is list:
            part = {"items": part}
        if context and type(part) is dict:
            part = part | {name: value for name, value in context.items() if name not in part}
        records = self._split(part)
        if self._reads_rows:
            return self._read_rows(records)
        return [each for record in records for each in self._split_by_identity(record)]

    def _split_by_identity(self, record: Any) -> list[Any]:
        """Where an array's elements name different entities or times, each is an event."""
        if not self._holders or type(record) is not dict or has_no_arrays(record):
            return [record]
        rows = self._list_rows(flatten(record, self._roles))
        is_one = len(rows) < 2 or len(set(map(self._identify, rows))) == 1
        return [record] if is_one else rows

    def _list_rows(self, flat: Record) -> list[Record]:
        """Make a row of each element of the array in which flags name fields."""
        for key, elements in flat.items() if self._holders else ():
            if isinstance(elements, list | tuple) and fold_cached(key) in self._holders:
                shared = {name: value for name, value in flat.items() if name != key}
                own = [row for element in elements for row in self._read_element(key, element)]
                check_sharing(shared, len(own))
                return [
                    row | {n: v for n, v in shared.items() if n not in row} for row in own or [{}]
                ]
        return [flat]

    def _read_element(self, key: str, element: Any) -> list[Record]:
        if type(element) is not dict:
            return [{key: element}]
        fields = flatten(element, self._roles, f"{key}.")
        if fold_cached(key) not in self._tag_holders:
            return self._list_rows(fields)
        # Whatever else stands beside a tag, such as its unit, is about the tag and not the event.
        kept = {}
        for name, value in fields.items():
            plain = name[len(key) + 1 :]
            if self._roles.of(name) is not Role.DATA or fold_cached(name) in self._holders:
                kept[name] = value
            elif self._roles.of(plain) not in (Role.DATA, Role.IGNORE):
                kept[plain] = value
        return self._list_rows(kept)

    def _identify(self, row: Record) -> tuple[str, ...]:
        role_of = self._roles.of
        return tuple(repr(value) for name, value in row.items() if role_of(name) in _IDENTITY)

    def _read_rows(self, records: list[Any]) -> list[Any]:
        """The tags of one message that share their entity and time make one event."""
        events: dict[Any, Any] = {}
        for number, record in enumerate(records):
            if type(record) is not dict:
                events[number] = record
                continue
            flat = flatten(record, self._roles)
            rows = self._list_rows(flat)
            for index, row in enumerate(rows):
                try:
                    event = self._read_row(row)
                except InputError as error:
                    events[number, index] = Refused(row, error)
                    continue
                if event is None and row is not flat and self._options.tag:
                    event = self._keep_shared_data(row)
                if event is not None:
                    merges = self._options.tag and len(records) * len(rows) > 1
                    place = self._identify(row) if merges else (number, index)
                    _merge(events.setdefault(place, event), event)
        return list(events.values())

    def _keep_shared_data(self, row: Record) -> Record | None:
        """A bad element does not take the fields around its array along."""
        if not any(self._roles.of(name) is Role.DATA for name in row):
            return None
        used_up = (Role.TAG, Role.VALUE, Role.QUALITY)
        return self._read_row({n: v for n, v in row.items() if self._roles.of(n) not in used_up})

    def _read_row(self, row: Record) -> Record | None:
        """Returns nothing for a row that is to be passed over."""
        event: Record = {}
        own: dict[Role, tuple[str, Any]] = {}
        for name, value in row.items():
            if (role := self._roles.of(name)) not in _USED_UP:
                event[name] = value
                continue
            self.used_fields.add(fold_cached(name))
            if role not in own or is_missing(own[role][1]):
                own[role] = name, value
        tag = self._read_tag(own) if own.keys() & {Role.TAG, Role.VALUE} else None
        if tag and is_status_tag(tag):
            self.passed_over["status rows"] += 1
            return None
        if Role.QUALITY in own and not self._is_good(*own[Role.QUALITY]):
            self.passed_over[BAD_QUALITY] += 1
            return None
        if Role.TIME_OF_DAY in own:
            for name in [name for name in event if self._roles.of(name) is Role.TIME]:
                event[name] = join_time(event[name], own[Role.TIME_OF_DAY][1])
        if tag:
            check_tag(tag, self._plain_roles)
            _merge(event, {tag: own[Role.VALUE][1]})
        return event

    def _read_tag(self, own: dict[Role, tuple[str, Any]]) -> str:
        field, written = own.get(Role.TAG, ("", None))
        try:
            tag = as_name(written)
        except InputError as error:
            raise InputError(f"the field {brief(field)} {error}") from None
        if tag is None:
            raise Incomplete(f"no tag: the field {self._roles.wanted(Role.TAG)} is missing")
        if Role.VALUE not in own and not is_status_tag(tag):
            raise Incomplete(
                f"no value: the field {self._roles.wanted(Role.VALUE)} is missing; name it with "
                "--value"
            )
        return tag

    def _is_good(self, field: str, quality: Any) -> bool:
        try:
            is_good = self._qualities.is_good(field, quality)
        except InputError as error:
            raise InputError(f"the field {brief(field)} {error}") from None
        self.has_good |= is_good
        return is_good


def _list_holders(paths: Iterable[str]) -> set[str]:
    """The fields through which dotted paths lead."""
    return {path[:at] for path in paths for at, sign in enumerate(path) if sign == "."}


class _Values(list[Any]):
    """The values that several rows gave one field."""


def _merge(event: Record, more: Record) -> None:
    for name, value in more.items() if more is not event else ():
        known = event.get(name)
        if known is None:
            event[name] = value
        elif type(known) is _Values:
            known.append(value)
        elif known is not value and known != value:
            event[name] = _Values([known, value])
