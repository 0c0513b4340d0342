"""Maps whole tables to events, by the same rules as single records but a column at a time."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from qarma.core.base.arrays import Floats, Ints, compact
from qarma.core.base.errors import InputError, Notify
from qarma.core.events.fields import Role, Roles
from qarma.core.events.long_form import ONLY_ENTITY, check_tag
from qarma.core.events.mapped import FAILURE_END, VALUE, Column, Events
from qarma.core.events.mapping import Incomplete, Mapper
from qarma.core.events.options import EventOptions
from qarma.core.events.repeated_hours import RepeatedHours, find_repeated_hour
from qarma.core.events.tables import (
    Coded,
    Table,
    check_fields,
    explain_mixed_zones,
    list_hidden_fields,
    read_distinct,
    read_names,
    read_times,
    settle_date_order,
)
from qarma.core.events.values import as_value, brief, checked_name
from qarma.core.events.zones import Repeated


class _Mapped(NamedTuple):
    events: Events
    left_out: Counter[str]  # rows, by their cause
    hours: RepeatedHours


def map_tables(
    tables: Sequence[Table],
    options: EventOptions,
    notify: Notify,
    *,
    strict: bool = True,
    needs_time: bool = False,
    facts: Sequence[str] = (),
    first: int = 0,
) -> Events:
    """Map unwrapped tables. Rows without an entity, an item or a tag are counted and left out.

    `first` is the position of their first row.
    """
    roles = Roles(options)
    fields = [table.fields() for table in tables]
    if strict:
        hidden = [name for table in tables for name in list_hidden_fields(table, roles)]
        check_fields(
            [name for names in fields for name in names] + hidden, roles, [t.source for t in tables]
        )
    parts = []
    make_mapper = partial(Mapper, needs_time=needs_time, facts=facts)
    for table, names in zip(tables, fields, strict=True):
        has_entity = any(roles.of(name) is Role.ENTITY for name in names)
        if strict and options.entity and table.length and not has_entity:
            raise InputError(
                f"{table.source} has no field {roles.wanted(Role.ENTITY)}, and no other that names "
                f"the same machines; its fields are {brief(names)}"
            )
        if options.tag and table.length and not has_entity:
            notify(
                f"{table.source} names no entity, so it is read as one machine; if it holds "
                "several, name their field with --entity"
            )
        own = table.adapt(options)
        if table.records is None:
            events, left_out, hours = _map_columns(table, own, first)
        else:
            events, left_out, hours = _map_records(table, own, first, has_entity, make_mapper)
        parts.append(events)
        for cause, count in (+left_out).items():
            notify(f"{table.source}: left out {count:,} of {table.length:,} rows with {cause}")
        for doubt in _list_doubts_of_time(events, hours, own):
            notify(f"{table.source}: {doubt}")
        first += table.length
    if mixed := explain_mixed_zones(tables, options):
        notify(mixed)
    return Events.concat(parts)


def _list_doubts_of_time(
    events: Events, hours: RepeatedHours, options: EventOptions
) -> Iterator[str]:
    if hours.doubtful:
        yield (
            "the order of the rows does not tell which of the two hours is meant when the clocks "
            "go back, so some may be an hour off; times with an offset would settle it"
        )
    if not options.timezone and (time := find_repeated_hour(events)):
        yield (
            f"rows repeat the hour from {time}, as when the clocks go back, and are merged; name "
            "the zone with --timezone to keep them apart"
        )
    if FAILURE_END in events.columns:
        cells = events.cell_column == events.columns.index(FAILURE_END)
        if early := int((events.cell_value[cells] < events.time[events.cell_event[cells]]).sum()):
            yield f"in {early:,} rows, {options.failure_end!r} lies before the row's own time"


def _map_records(
    table: Table, options: EventOptions, first: int, has_entity: bool, make_mapper: partial[Mapper]
) -> _Mapped:
    def mapped(order: str | None) -> _Mapped:
        mapper = make_mapper(replace(options, date_order=order))
        left_out: Counter[str] = Counter()
        for row, record in enumerate(table.records or ()):
            try:
                own_entity = ONLY_ENTITY if options.tag else first + row + 1
                mapper.add(record, first + row, None if has_entity else own_entity)
            except Incomplete as error:
                left_out[str(error).partition(":")[0]] += 1
            except InputError as error:
                raise type(error)(f"{table.place(row)}: {error}") from None
        return _Mapped(mapper.finish(), left_out, mapper.hours)

    return settle_date_order(mapped, options.date_order)


def _map_columns(table: Table, options: EventOptions, first: int) -> _Mapped:
    roles = Roles(options)
    named = {role: table.name_fields(roles, role) for role in Role}
    position = np.arange(first, first + table.length)
    if named[Role.ENTITY]:
        entities, entity = read_names(table, roles, Role.ENTITY)
    elif options.tag:
        entities, entity = [ONLY_ENTITY], np.zeros(table.length, np.int32)
    else:
        entities, entity = list(map(str, (position + 1).tolist())), position - first
    time, repeated = np.full(table.length, np.nan), list[tuple[int, Repeated]]()
    for own in (read_times(table, name, options) for name in named[Role.TIME]):
        repeated += [pair for pair in own.repeated if np.isnan(time[pair[0]])]
        time = np.where(np.isnan(time), own.time, time)
    complete = entity >= 0
    left_out = Counter({"no entity": int((~complete).sum())})

    values = {name: _read_values(table, name) for name in named[Role.DATA]}
    if named[Role.ITEM]:
        items, item = read_names(table, roles, Role.ITEM)
        left_out["no item"] = int((complete & (item < 0)).sum())
        complete &= item >= 0
        runs = _make_transaction_cells(items, item, values)
    else:
        runs = _make_reading_cells(values)
    if named[Role.TAG]:
        tags, tag = read_names(table, roles, Role.TAG)
        left_out["no tag"] = int((complete & (tag < 0)).sum())
        complete &= tag >= 0
        runs = chain(runs, _make_tag_cells(table, options, tags, tag))
    ends = (read_times(table, name, options).time for name in named[Role.FAILURE_END])
    runs = chain(runs, (_make_number_cells(FAILURE_END, end) for end in ends))
    events = Events.from_runs(
        entities, entity, time, position, np.full(table.length, bool(named[Role.ITEM])), runs
    )
    hours = RepeatedHours()
    if repeated:
        is_newest_first = (np.diff(time) < 0).sum() > 2 * (np.diff(time) > 0).sum()
        repeated.sort(reverse=bool(is_newest_first))
        hours.place(events, (pair for pair in repeated if complete[pair[0]]))
    return _Mapped(events if complete.all() else events.take(complete), left_out, hours)


class _Values(NamedTuple):
    numbers: Floats  # NaN where the row has a text or nothing
    texts: list[str]
    text: Ints | None  # index into `texts`, or -1


_Run = tuple[list[Column], Ints, Ints, Floats]  # columns; per cell: its row, column and value


def _make_number_cells(column: Column, numbers: Floats) -> _Run:
    rows = np.flatnonzero(np.isfinite(numbers)).astype(np.int32)
    return [column], rows, np.zeros(len(rows), np.int32), numbers[rows]


def _make_reading_cells(values: dict[str, _Values]) -> Iterator[_Run]:
    for name, (numbers, texts, text) in values.items():
        yield _make_number_cells(Column(name, VALUE), numbers)
        if text is not None:
            rows = np.flatnonzero(text >= 0).astype(np.int32)
            columns = [_make_text_column(name, word) for word in texts]
            yield columns, rows, text[rows], np.zeros(len(rows))


def _make_tag_cells(
    table: Table, options: EventOptions, tags: list[str], tag: Ints
) -> Iterator[_Run]:
    """A row's value is in the first of the value fields that it fills."""
    roles, plain_roles = Roles(options), Roles(options, unwrapped=True)
    if not (fields := table.name_fields(roles, Role.VALUE)):
        wanted = roles.wanted(Role.VALUE)
        raise InputError(f"{table.source} has no field {wanted}; name it with --value")
    for name in tags:
        check_tag(name, plain_roles)
    is_open = np.array([*(plain_roles.of(name) is Role.DATA for name in tags), False])[tag]
    for numbers, texts, text in (_read_values(table, name) for name in fields):
        rows = np.flatnonzero(is_open & np.isfinite(numbers))
        is_open[rows] = False
        used, codes = compact(tags, tag[rows])
        yield [Column(name, VALUE) for name in used], rows, codes, numbers[rows]
        if text is not None:
            rows = np.flatnonzero(is_open & (text >= 0))
            is_open[rows] = False
            pairs = tag[rows].astype(np.int64) * len(texts) + text[rows]
            pairs, codes = np.unique(pairs, return_inverse=True)
            places = (divmod(pair, len(texts)) for pair in pairs.tolist())
            columns = [_make_text_column(tags[name], texts[word]) for name, word in places]
            yield columns, rows, codes, np.zeros(len(rows))


def _make_text_column(name: str, word: str) -> Column:
    try:
        return Column(checked_name(f"{name}={word}"))
    except InputError as error:
        raise InputError(f"the field {name!r} {error}; drop it with --ignore") from None


def _make_transaction_cells(
    items: list[str], item: Ints, values: dict[str, _Values]
) -> Iterator[_Run]:
    bare = item >= 0
    for name, (numbers, _, _) in values.items():
        rows = np.flatnonzero(np.isfinite(numbers) & (item >= 0))
        bare[rows] = False
        if len(rows):
            yield [Column(item_name, name) for item_name in items], rows, item[rows], numbers[rows]
    if len(rows := np.flatnonzero(bare)):
        yield [Column(item_name) for item_name in items], rows, item[rows], np.zeros(len(rows))


def _read_values(table: Table, name: str) -> _Values:
    column = table.columns[name]
    if not isinstance(column, Coded):
        return _Values(column, [], None)
    read, codes = read_distinct(table, name, as_value)
    texts: dict[str, int] = {}
    numbers = [value if isinstance(value, float) else math.nan for value in read]
    text = [texts.setdefault(value, len(texts)) if isinstance(value, str) else -1 for value in read]
    return _Values(np.array(numbers)[codes], list(texts), np.array(text, np.int32)[codes])
