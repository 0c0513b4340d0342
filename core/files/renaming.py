"""Renames the fields and the entities of a table, so that several files agree."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from qarma.core.base.errors import InputError
from qarma.core.events.fields import Role, Roles
from qarma.core.events.tables import Coded, Table, as_coded
from qarma.core.events.values import as_name, fold


def unify_spelling(tables: Iterable[Table]) -> Iterator[Table]:
    """The first file's spelling wins. Names that one file tells apart stay apart."""
    first: dict[str, str] = {}
    kept: set[str] = set()
    for table in tables:
        fields = table.fields()
        taken, names = set(fields), {}
        for name in fields:
            known = first.setdefault(fold(name), name)
            if name in kept or known in taken:
                kept.add(name)
            else:
                taken.add(known)
                names[name] = known
        yield rename_fields(table, names)


def rename_fields(table: Table, names: Mapping[str, str | None]) -> Table:
    """A field whose new name is `None` is dropped."""

    def rename(fields: Any) -> Any:
        if not isinstance(fields, Mapping):
            return fields
        renamed = ((names.get(name.strip(), name), value) for name, value in fields.items())
        return {name: value for name, value in renamed if name is not None}

    if not names:
        return table
    records = None if table.records is None else list(map(rename, table.records))
    return replace(table, columns=rename(table.columns), records=records)


def rename_entities(table: Table, roles: Roles, names: Mapping[str, str]) -> Table:
    def rename(value: Any) -> Any:
        with suppress(InputError):  # which is reported when the row becomes an event
            return names.get(as_name(value) or "", value)
        return value

    def rename_in(record: Any) -> Any:
        if not isinstance(record, Mapping):
            return record
        return {
            n: rename(v) if roles.of(n.strip()) is Role.ENTITY else v for n, v in record.items()
        }

    if not names:
        return table
    columns = dict(table.columns)
    for field in table.name_fields(roles, Role.ENTITY):
        distinct, codes = as_coded(columns[field])
        columns[field] = Coded(list(map(rename, distinct)), codes)
    records = None if table.records is None else list(map(rename_in, table.records))
    return replace(table, columns=columns, records=records)


def name_role(roles: Roles, role: Role) -> str:
    """A name by which a field gets this role; if possible, one that a plain message could have."""
    return min(roles.given[role] or [role.value], key=lambda name: ":" in name)
