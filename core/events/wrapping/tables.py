"""Unwraps a whole table: what `Unwrapper` does for one record, with notices for a file."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from qarma.core.base.arrays import Flags, Floats
from qarma.core.base.errors import InputError
from qarma.core.base.errors import Notify as Notify
from qarma.core.events.baskets import read_presence
from qarma.core.events.fields import Role, Roles
from qarma.core.events.long_form import Qualities, is_status_tag, join_time
from qarma.core.events.mapping import Incomplete
from qarma.core.events.options import EventOptions
from qarma.core.events.recognition.shapes import advise
from qarma.core.events.tables import Coded, Table, as_coded, read_distinct, read_names
from qarma.core.events.values import brief, is_missing
from qarma.core.events.wrapping.envelopes import Refused
from qarma.core.events.wrapping.unwrapper import BAD_QUALITY, Unwrapper

_VALUES_SAMPLED, _USUAL_WIDTH = 3000, 10  # enough to show a shape, at little cost to each file


def unwrap_table(
    table: Table, options: EventOptions, notify: Notify, *, advises: bool = True
) -> Table:
    """A table of columns keeps its tags and values, which are mapped a column at a time."""
    options = table.adapt(options)
    sampled = max(_VALUES_SAMPLED // max(len(table.columns), _USUAL_WIDTH), 10)
    if advises and (advice := advise(table.sample(sampled), options)):
        notify(f"{table.source}: {advice}")
    if table.records is not None:
        return unwrap_records(table, options, notify)
    for flag, given in (("--envelope", options.envelope), ("--events-in", options.events_in)):
        if given and table.length:
            raise InputError(f"{flag} is for nested records, and {table.source} is a flat table")
    roles = Roles(options)
    table = join_times(_drop_unusable_rows(table, options, roles, notify), roles)
    return _list_baskets(table, roles) if options.baskets else table


def unwrap_records(table: Table, options: EventOptions, notify: Notify) -> Table:
    unwrapper = Unwrapper(options)
    if not unwrapper.is_needed:
        return table
    records, rows, incomplete = [], [], list[tuple[int, InputError]]()
    for row, record in enumerate(table.records or ()):
        for part in unwrapper.unwrap(record):
            if type(part) is not Refused:
                records.append(part)
                rows.append(row)
            elif isinstance(part.error, Incomplete):
                incomplete.append((row, part.error))
            else:
                raise InputError(f"{table.place(row)}: {part.error}")
    if incomplete and not records:
        raise InputError(f"{table.place(incomplete[0][0])}: {incomplete[0][1]}")
    if unwrapper.passed_over[BAD_QUALITY] and not unwrapper.has_good:
        raise _refuse_qualities(table.source, "")
    causes = Counter(f"rows with {str(error).partition(':')[0]}" for _, error in incomplete)
    for what, count in (causes + unwrapper.passed_over).items():
        notify(f"{table.source}: left out {what}: {count:,}")
    for notice in unwrapper.notices:
        notify(f"{table.source}: {notice}")
    kept = table.take(np.array(rows, np.int64))
    return replace(kept, records=records, used_up=sorted(unwrapper.used_fields))


def _drop_unusable_rows(table: Table, options: EventOptions, roles: Roles, notify: Notify) -> Table:
    is_status = is_bad = np.zeros(table.length, np.bool_)
    if table.name_fields(roles, Role.TAG):
        tags, tag = read_names(table, roles, Role.TAG)
        is_status = np.array([*map(is_status_tag, tags), False])[tag]
    elif options.tag:
        return table  # a log's status says nothing of the readings' quality
    if fields := table.name_fields(roles, Role.QUALITY):
        is_bad = _find_bad_rows(table, fields, Qualities(options.good)) & ~is_status
    for what, rows in (("status rows", is_status), (BAD_QUALITY, is_bad)):
        if rows.any():
            notify(f"{table.source}: left out {what}: {rows.sum():,}")
    is_dropped = is_status | is_bad
    return table.take(np.flatnonzero(~is_dropped)) if is_dropped.any() else table


def _find_bad_rows(table: Table, fields: list[str], qualities: Qualities) -> Flags:
    """The first of the fields that a row fills decides."""
    is_bad, is_open = np.zeros(table.length, np.bool_), np.ones(table.length, np.bool_)
    for name in fields:

        def judge(quality: Any, name: str = name) -> tuple[bool, bool]:
            return is_missing(quality), qualities.is_good(name, quality)

        read, codes = read_distinct(table, name, judge)
        is_empty, is_good = np.array(read, np.bool_).reshape(-1, 2)[codes].T
        is_bad |= is_open & ~is_good
        is_open &= is_empty
    if is_bad.any() and is_bad.all():
        distinct = as_coded(table.columns[fields[0]]).distinct
        values = [value for value in distinct if value is not None]
        raise _refuse_qualities(table.source, f", among {brief(values)}")
    return is_bad


def _refuse_qualities(source: str, values: str) -> InputError:
    return InputError(f"{source} has no good --quality{values}; name the good values with --good")


def join_times(table: Table, roles: Roles) -> Table:
    columns: dict[str, Floats | Coded] = dict(table.columns)
    for clock_name in table.name_fields(roles, Role.TIME_OF_DAY)[:1]:
        clocks, clock = as_coded(columns[clock_name])
        for name in table.name_fields(roles, Role.TIME):
            days, day = as_coded(columns[name])
            pairs = day.astype(np.int64) * len(clocks) + clock
            pairs, codes = np.unique(pairs, return_inverse=True)
            places = (divmod(pair, len(clocks)) for pair in pairs.tolist())
            columns[name] = Coded([join_time(days[d], clocks[c]) for d, c in places], codes)
    return replace(table, columns=columns)


def _list_baskets(table: Table, roles: Roles) -> Table:
    """Most cells of a one-hot table are false, so each row becomes the list of its items."""
    baskets: list[list[str]] = [[] for _ in range(table.length)]
    items = table.name_fields(roles, Role.DATA)
    for name in items:
        is_present, codes = read_distinct(table, name, read_presence)
        for row in np.flatnonzero(np.array(is_present, np.bool_)[codes]).tolist():
            baskets[row].append(name)
    kept = [name for name in table.columns if roles.of(name) not in (Role.DATA, Role.IGNORE)]
    others = replace(table, columns={name: table.columns[name] for name in kept}).list_records()
    records = [fields | {"items": basket} for fields, basket in zip(others, baskets, strict=True)]
    return replace(table, columns={}, records=records, used_up=list(table.columns))
