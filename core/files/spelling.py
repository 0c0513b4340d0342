"""Makes one field of a name that several files spell differently."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from qarma.core.events.tables import Table
from qarma.core.events.values import fold


def in_one_spelling(tables: Sequence[Table]) -> Iterator[Table]:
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
        yield _renamed(table, names) if names else table


def _renamed(table: Table, names: dict[str, str]) -> Table:
    def renamed(fields: Any) -> Any:
        if not isinstance(fields, Mapping):
            return fields
        return {names.get(name.strip(), name): value for name, value in fields.items()}

    records = None if table.records is None else list(map(renamed, table.records))
    return replace(table, columns=renamed(table.columns), records=records)
