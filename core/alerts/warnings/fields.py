"""From the columns of histories back to the fields of events, which warnings name."""

import shlex

from qarma.core.events.mapped import VALUE, Column
from qarma.core.histories.table import Histories


def find_field(column: Column) -> str | None:
    """The field of a reading that gave this column. `--ignore` cannot drop a transaction's item."""
    if not column.item or column.equals is not None:
        return None
    if column.attr is None:
        return column.item.partition("=")[0] if "=" in column.item else None
    return column.item if column.attr == VALUE else None


def group_by_field(histories: Histories) -> dict[str, list[Column]]:
    """Each field's columns, sorted by name: one for its numbers, and one for each of its texts."""
    by_field: dict[str, list[Column]] = {}
    for columns in histories.items.values():
        for column in columns:
            if field := find_field(column):
                by_field.setdefault(field, []).append(column)
    return by_field


def suggest_ignoring(field: str) -> str:
    return (
        "add it to the ignore list in qarma.toml, "
        f"or drop it with --ignore {shlex.quote(field)}, which replaces that list"
    )
