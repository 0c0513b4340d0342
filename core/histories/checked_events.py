"""From files and tables to events, checked for what would spoil their histories.

It needs no kernel, so a command can read its files while numba is still being imported.
"""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from qarma.core.base.errors import InputError, Notify
from qarma.core.events.mapped import Column, Events
from qarma.core.events.table_mapping import map_tables
from qarma.core.events.tables import Table
from qarma.core.events.values import fold
from qarma.core.files.options import FileOptions
from qarma.core.histories.options import DataOptions
from qarma.core.histories.targets import Target

_SUSPICIOUS_TEXTS = 1000  # of one field: each is an item, and few states have so many names


def read_events(
    groups: Sequence[Sequence[str]],
    files: FileOptions,
    options: DataOptions,
    notify: Notify,
    *,
    strict: bool = True,
) -> Iterable[Events]:
    """Read each group of files into events of its own. They spell their fields alike."""
    from qarma.core.files.reader import read_tables  # polars is slow to import

    all_paths = [path for paths in groups for path in paths]
    tables = read_tables(all_paths, files, options, notify, options.fixed, options.needs_time)
    events = make_events(tables, options, notify, strict)
    _warn_of_ids(events.columns, notify)
    if len(groups) == 1:
        return [events]
    last_tables = np.cumsum([len(paths) for paths in groups]) - 1
    ends = np.cumsum([table.length for table in tables])[last_tables]
    event_groups = np.searchsorted(ends, events.position, side="right")
    return (events.take(event_groups == number) for number in range(len(groups)))


def make_events(
    tables: Sequence[Table], options: DataOptions, notify: Notify, strict: bool
) -> Events:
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
