"""Makes one field of a name that several files spell differently."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from qarma.core.events.tables import Table
from qarma.core.events.values import fold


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
        yield _rename_fields(table, names) if names else table


def _rename_fields(table: Table, names: dict[str, str]) -> Table:
    def rename(fields: Any) -> Any:
        if not isinstance(fields, Mapping):
            return fields
        return {names.get(name.strip(), name): value for name, value in fields.items()}

    records = None if table.records is None else list(map(rename, table.records))
    return replace(table, columns=rename(table.columns), records=records)
