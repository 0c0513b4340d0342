"""From files, records, arrays and data frames to histories."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qarma.core.base.errors import InputError
from qarma.core.base.errors import Notify as Notify
from qarma.core.events.baskets import is_list_of_texts
from qarma.core.events.fields import Roles
from qarma.core.events.frames import make_event_table
from qarma.core.events.mapped import Column, Events
from qarma.core.events.table_mapping import map_tables
from qarma.core.events.tables import Table
from qarma.core.events.values import fold
from qarma.core.events.wrapping.tables import unwrap_table
from qarma.core.files.added_fields import add_file_entity
from qarma.core.files.options import FileOptions
from qarma.core.histories.grouping import group
from qarma.core.histories.options import DataOptions
from qarma.core.histories.run_to_failure import mark_failures
from qarma.core.histories.table import Histories
from qarma.core.histories.targets import Target

_SUSPICIOUS_TEXTS = 1000  # of one field: each is an item, and few states have so many names


def make_histories(
    data: Any,
    options: DataOptions,
    columns: Sequence[str] | None,
    notify: Notify,
    *,
    strict: bool = True,
) -> Histories:
    """Load what a Python program gives. Unless `strict`, it may lack fields that options name."""
    if paths := find_paths(data):
        files = FileOptions().with_columns(columns)
        return read_histories([paths], files, options, notify, strict=strict)[0]
    if isinstance(data, Histories):
        return data
    table = add_file_entity(make_event_table(data, columns, Roles(options), notify), options)
    # Lists of texts can only be baskets. Lists of numbers might be rows, so need `baskets=True`.
    if columns is None and table.records and all(map(is_list_of_texts, table.records)):
        options = replace(options, baskets=True)
    table = unwrap_table(table, options, notify, advises=strict)
    return _group(_map([table], options, notify, strict), options, strict)


def read_histories(
    groups: Sequence[Sequence[str]],
    files: FileOptions,
    options: DataOptions,
    notify: Notify,
    *,
    strict: bool = True,
) -> list[Histories]:
    """Read each group of files into histories of its own. They spell their fields alike."""
    from qarma.core.files.reader import read_tables  # polars is slow to import

    all_paths = [path for paths in groups for path in paths]
    tables = read_tables(all_paths, files, options, notify, options.fixed, options.needs_time)
    events = _map(tables, options, notify, strict)
    _warn_of_ids(events.columns, notify)
    if len(groups) == 1:
        return [_group(events, options, strict)]
    last_tables = np.cumsum([len(paths) for paths in groups]) - 1
    ends = np.cumsum([table.length for table in tables])[last_tables]
    event_groups = np.searchsorted(ends, events.position, side="right")
    return [_group(events.take(event_groups == n), options, strict) for n in range(len(groups))]


def check_columns(columns: list[Column], options: DataOptions, notify: Notify) -> None:
    """For files that were mapped a part at a time."""
    for target in options.target:
        _refuse_misread_target(target, columns)
    _warn_of_ids(columns, notify)


def _warn_of_ids(columns: list[Column], notify: Notify) -> None:
    texts = Counter(c.item.partition("=")[0] for c in columns if "=" in c.item)
    for field, count in sorted(texts.items()):
        if count >= _SUSPICIOUS_TEXTS:
            notify(
                f"{field!r} has {count:,} different texts; if it is an id, drop it with --ignore"
            )


def find_paths(data: Any) -> list[str]:
    """The files that `data` names, if it is a path or a list of paths."""
    given = data if isinstance(data, list | tuple) else [data]
    are_paths = all(isinstance(each, str | os.PathLike) for each in given)
    return list(map(os.fspath, given)) if are_paths else []


def _map(tables: Sequence[Table], options: DataOptions, notify: Notify, strict: bool) -> Events:
    events = map_tables(
        tables, options, notify, strict=strict, needs_time=bool(options.window), facts=options.fixed
    )
    for target in options.target if strict else ():
        _refuse_misread_target(target, events.columns)
    if options.tag and not (options.history or options.hold) and _are_apart(events):
        notify(
            "the tags seldom share a time, so no rule can join them; gather them in windows with "
            "--history, or carry their values forward with --hold '*'"
        )
    return events


def _are_apart(events: Events) -> bool:
    """Whether most histories would hold a single tag."""
    moments = np.unique(events.entity + 1j * events.time, equal_nan=False)
    fields = {column.item.partition("=")[0] for column in events.columns}
    return len(fields) > 1 and len(moments) > 0.8 * len(events.cell_value)


def _refuse_misread_target(target: Target, columns: list[Column]) -> None:
    """`a=b>=1` means the text `b>=1` in the field `a`, even if there is a field `a=b`."""
    for column in columns if "=" in target.item and not target.op else ():
        name, bound = target.item[: len(column.item)], target.item[len(column.item) :]
        if column.attr and "=" in name and fold(name) == fold(column.item) and bound:
            raise InputError(f"--target: put the field's name in backquotes: '`{name}`{bound}'")


def _group(events: Events, options: DataOptions, strict: bool) -> Histories:
    if options.fails_at_end:
        events = mark_failures(events, options.target[0], strict)
    return group(events, options)
