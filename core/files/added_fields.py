"""Fields that only a file's name implies: the machine, or that its rows are failures.

Each row gains the field, so that `qarma produce` sends it as it does any other.
"""

import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from qarma.core.base.errors import InputError
from qarma.core.events.fields import Role, Roles
from qarma.core.events.long_form import ONLY_ENTITY
from qarma.core.events.options import EventOptions
from qarma.core.events.tables import Coded, Table, read_distinct
from qarma.core.events.values import fold
from qarma.core.files.own_settings import matches

# `--entity` takes these in place of a field.
FILE_NAME, ALL_FILES = "file:name", "file:all"
BY_FILE, NAME = "file:", "{}"  # or a pattern of the file's name, as in `file:Status_{}_20*`
FAILURE = "failure"
_ALL_BUT = 0.9  # of the rows: a logger repeats a few


def name_after_file(path: str) -> str:
    return Path(path.removesuffix(".gz")).stem


def find_file_entity(path: str, entity: Iterable[str]) -> tuple[str, str] | None:
    """The value of `--entity` that suits this file, and the name that it gives."""
    stem = Path(path).absolute().with_name(name_after_file(path))
    for given in entity:
        if given in (FILE_NAME, ALL_FILES):
            return given, stem.name if given == FILE_NAME else ONLY_ENTITY
        if given.startswith(BY_FILE) and NAME in given:
            pattern = re.escape(given.removeprefix(BY_FILE)).replace(re.escape(NAME), "([^/]+?)")
            pattern = pattern.replace(r"\*", "[^/]*").replace(r"\?", "[^/]")
            if match := re.search(f"/{pattern}$", stem.as_posix()):
                return given, match[1]
    return None


def add_file_entity(table: Table, options: EventOptions) -> Table:
    found, roles = find_file_entity(table.source, options.entity), Roles(options)
    if not (found or options.needs_machines) or any(
        roles.of(name) is Role.ENTITY for name in table.fields()
    ):
        return table
    if found:
        return add_field(table, *found)
    is_one = not (options.entity or options.tag) and _has_a_row_a_time(table, roles)
    return add_field(table, Role.ENTITY.value, ONLY_ENTITY) if is_one else table


def _has_a_row_a_time(table: Table, roles: Roles) -> bool:
    """As a single machine's logger has."""
    name = next((name for name in table.fields() if roles.of(name) is Role.TIME), None)
    if name is None:
        return False
    if table.records is not None:
        distinct = len({str(each.get(name)) for each in table.records if type(each) is dict})
    else:
        distinct = len(read_distinct(table, name, str)[0])
    return distinct >= _ALL_BUT * table.length


def is_listed(path: str, failure_list: str) -> bool:
    return matches(path, Path(failure_list).name or "?")


def mark_listed_failures(table: Table, failure_list: str | None) -> Table:
    if not failure_list or not is_listed(table.source, failure_list):
        return table
    if FAILURE in map(fold, table.fields()):
        raise InputError(f"{table.source} has a field {FAILURE!r}, so it needs no --failure-list")
    return add_field(table, FAILURE, 1)


def add_field(table: Table, field: str, value: str | int) -> Table:
    if table.records is None:
        column = Coded([value], np.zeros(table.length, np.int32))
        return replace(table, columns={**table.columns, field: column})
    records = [each | {field: value} if type(each) is dict else each for each in table.records]
    return replace(table, records=records)
