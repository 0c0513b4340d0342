"""Entities for files in which no field names the machine."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from qarma.core.events.fields import Role, Roles
from qarma.core.events.long_form import ONLY_ENTITY
from qarma.core.events.options import EventOptions
from qarma.core.events.tables import Coded, Table

# `--entity` takes these in place of a field.
FILE_NAME, ALL_FILES = "file:name", "file:all"


def name_after_file(path: str) -> str:
    return Path(path.removesuffix(".gz")).stem


def add_file_entity(table: Table, options: EventOptions) -> Table:
    """Give each row the field, so that `qarma produce` sends it as it does any other."""
    field = next((name for name in options.entity if name in (FILE_NAME, ALL_FILES)), None)
    if not field:
        return table
    roles = Roles(options)
    if any(roles.of(name) is Role.ENTITY for name in table.fields()):
        return table
    entity = name_after_file(table.source) if field == FILE_NAME else ONLY_ENTITY
    if table.records is None:
        column = Coded([entity], np.zeros(table.length, np.int32))
        return replace(table, columns={**table.columns, field: column})
    records = [each | {field: entity} if type(each) is dict else each for each in table.records]
    return replace(table, records=records)
