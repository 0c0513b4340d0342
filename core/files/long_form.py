"""Cleans a historian's export: its footer, and the words among each tag's numbers."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from qarma.core.base.arrays import Flags
from qarma.core.base.errors import Notify
from qarma.core.events.fields import Role, Roles
from qarma.core.events.long_form import is_status_tag
from qarma.core.events.tables import Coded, Table, read_distinct, read_names
from qarma.core.events.times import is_time_of_day, looks_like_time
from qarma.core.events.values import as_value, brief, fold
from qarma.core.files.columns import stray_notice
from qarma.core.files.source import InputFile


def clean_export(table: Table, file: InputFile) -> Table:
    roles = file.roles
    if not table.name_fields(roles, Role.TAG) or table.lines is None:
        return table
    table = _drop_notes(table, roles, file.facts, file.notify)
    for name in table.name_fields(roles, Role.VALUE):
        table = _drop_strays(table, roles, name, file.notify)
    return table


def _drop_notes(table: Table, roles: Roles, facts: Sequence[str], notify: Notify) -> Table:
    """Leave out status rows, and the rows before and after the readings that are none."""
    tags, tag = read_names(table, roles, Role.TAG)
    is_status = np.array([*map(is_status_tag, tags), False])[tag]
    is_fact = np.array([*(fold(name) in map(fold, facts) for name in tags), False])[tag]
    has_value = _flag_rows(table, roles, Role.VALUE, lambda value: as_value(value) is not None)
    has_time = _flag_rows(table, roles, Role.TIME, _is_time)
    has_time |= not table.name_fields(roles, Role.TIME)  # until `qarma inspect` has found it
    is_note = np.zeros(table.length, np.bool_)
    if len(readings := np.flatnonzero(has_time & has_value & (tag >= 0) & ~is_status)):
        is_outside = np.ones(table.length, np.bool_)
        is_outside[readings[0] : readings[-1] + 1] = False
        is_known = np.isin(tag, tag[readings])
        is_note = (is_outside | ~has_value) & ~(is_known & has_time) & ~is_fact
        is_note &= ~is_status
    if is_status.any():
        notify(f"{table.source}: left out status rows: {is_status.sum():,}")
    if is_note.any():
        row = int(is_note.argmax())
        more = f", nor are {is_note.sum() - 1:,} more" * bool(is_note.sum() > 1)
        first = table.take(np.array([row])).list_records()[0].values()
        notify(f"{table.place(row)}: {brief(next(iter(first), ''))} is no reading{more}; left out")
    is_dropped = is_status | is_note
    return table.take(np.flatnonzero(~is_dropped)) if is_dropped.any() else table


def _is_time(value: object) -> bool:
    read = as_value(value)
    return isinstance(read, float) or looks_like_time(read) or is_time_of_day(read)


def _flag_rows(table: Table, roles: Roles, role: Role, test: Callable[[object], bool]) -> Flags:
    found = np.zeros(table.length, np.bool_)
    for name in table.name_fields(roles, role):
        passed, codes = read_distinct(table, name, test)
        found |= np.array(passed, np.bool_)[codes]
    return found


def _drop_strays(table: Table, roles: Roles, name: str, notify: Notify) -> Table:
    """As in a column of its own: a word among a tag's numbers is reported, and is missing."""
    if not isinstance(column := table.columns[name], Coded) or table.lines is None:
        return table
    tags, tag = read_names(table, roles, Role.TAG)
    distinct, codes = column
    read = list(map(as_value, distinct))
    is_word = np.array([isinstance(v, str) and not v.isdigit() for v in read], np.bool_)[codes]
    is_number = np.array([isinstance(value, float) for value in read], np.bool_)[codes]
    words, numbers = (
        np.bincount(tag[rows] + 1, minlength=len(tags) + 1) for rows in (is_word, is_number)
    )
    is_stray = is_word & (words <= numbers)[tag + 1] & (tag >= 0)
    for number in np.unique(tag[is_stray]).tolist():
        rows = np.flatnonzero(is_stray & (tag == number))
        first, lines = distinct[codes[rows[0]]], table.lines[rows].tolist()
        notify(stray_notice(table.source, tags[number], first, lines))
    cleaned = Coded([*distinct, None], np.where(is_stray, len(distinct), codes))
    return replace(table, columns={**table.columns, name: cleaned})
