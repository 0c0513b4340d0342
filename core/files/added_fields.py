"""Fields that only a file's name implies: the machine, or that its rows are failures.

Each row gains the field, so that `qarma produce` sends it as it does any other.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from qarma.core.base.errors import InputError
from qarma.core.events.fields import Role, Roles
from qarma.core.events.long_form import ONLY_ENTITY
from qarma.core.events.options import EventOptions
from qarma.core.events.tables import Coded, Table
from qarma.core.events.values import fold

# `--entity` takes these in place of a field.
FILE_NAME, ALL_FILES = "file:name", "file:all"
FAILURE = "failure"


def name_after_file(path: str) -> str:
    return Path(path.removesuffix(".gz")).stem


def add_file_entity(table: Table, options: EventOptions) -> Table:
    field = next((name for name in options.entity if name in (FILE_NAME, ALL_FILES)), None)
    if not field:
        return table
    roles = Roles(options)
    if any(roles.of(name) is Role.ENTITY for name in table.fields()):
        return table
    entity = name_after_file(table.source) if field == FILE_NAME else ONLY_ENTITY
    return _add_field(table, field, entity)


def mark_listed_failures(table: Table, failure_list: str | None) -> Table:
    """The list is known by its name in any folder, so a settings file can hold that."""
    if not failure_list or Path(failure_list).name != Path(table.source).name:
        return table
    if FAILURE in map(fold, table.fields()):
        raise InputError(f"{table.source} has a field {FAILURE!r}, so it needs no --failure-list")
    return _add_field(table, FAILURE, 1)


def _add_field(table: Table, field: str, value: str | int) -> Table:
    if table.records is None:
        column = Coded([value], np.zeros(table.length, np.int32))
        return replace(table, columns={**table.columns, field: column})
    records = [each | {field: value} if type(each) is dict else each for each in table.records]
    return replace(table, records=records)
