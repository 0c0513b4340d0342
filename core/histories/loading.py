"""From files, records, arrays and data frames to histories."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from qarma.core.base.errors import Notify as Notify
from qarma.core.events.baskets import is_list_of_texts
from qarma.core.events.fields import Roles
from qarma.core.events.frames import make_event_table
from qarma.core.events.mapped import Events
from qarma.core.events.wrapping.tables import unwrap_table
from qarma.core.files.added_fields import add_file_entity
from qarma.core.files.options import FileOptions
from qarma.core.histories.checked_events import make_events, read_events
from qarma.core.histories.grouping import group
from qarma.core.histories.options import DataOptions
from qarma.core.histories.run_to_failure import mark_failures
from qarma.core.histories.table import Histories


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
    return group_events(make_events([table], options, notify, strict), options, strict)


def read_histories(
    groups: Sequence[Sequence[str]],
    files: FileOptions,
    options: DataOptions,
    notify: Notify,
    *,
    strict: bool = True,
) -> list[Histories]:
    """Read each group of files into histories of its own. They spell their fields alike."""
    by_group = read_events(groups, files, options, notify, strict=strict)
    return [group_events(events, options, strict) for events in by_group]


def find_paths(data: Any) -> list[str]:
    """The files that `data` names, if it is a path or a list of paths."""
    given = data if isinstance(data, list | tuple) else [data]
    are_paths = all(isinstance(each, str | os.PathLike) for each in given)
    return list(map(os.fspath, given)) if are_paths else []


def group_events(events: Events, options: DataOptions, strict: bool = True) -> Histories:
    if options.fails_at_end:
        events = mark_failures(events, options.target[0], strict)
    return group(events, options)
