"""The one reader behind `mine`, `backtest`, `produce` and `inspect`."""

from collections.abc import Callable, Sequence

from qarma.core.base.errors import InputError
from qarma.core.events.fields import Roles
from qarma.core.events.options import EventOptions
from qarma.core.events.tables import Table
from qarma.core.events.values import as_name
from qarma.core.files.binary import read_parquet, read_xlsx
from qarma.core.files.columns import Typist
from qarma.core.files.delimited import (
    detect_delimiter,
    read_delimited,
    rows_of,
    with_single_separator,
)
from qarma.core.files.json_lines import looks_like_json, read_json
from qarma.core.files.options import FileOptions
from qarma.core.files.source import as_utf8, read_bytes, source_name
from qarma.core.files.spelling import unify_spelling

Notify = Callable[[str], None]


def read_tables(
    paths: Sequence[str], files: FileOptions, options: EventOptions, notify: Notify
) -> list[Table]:
    tables = [_read_file(path, files, options, notify) for path in paths]
    if not any(table.length for table in tables):
        raise InputError(f"there are no events in {', '.join(table.source for table in tables)}")
    return list(unify_spelling(tables)) if len(tables) > 1 else tables


def _read_file(path: str, files: FileOptions, options: EventOptions, notify: Notify) -> Table:
    """A file's content says what it is; its name does not."""
    data, name, roles = read_bytes(path), source_name(path), Roles(options)
    if data.startswith(b"PAR1"):
        grid = read_parquet(data, name)
    elif data.startswith(b"PK\x03\x04"):
        grid = read_xlsx(data, name, files, notify)
    else:
        data = as_utf8(data, name, files.encoding, notify)
        if not data or data.isspace():
            return Table(name, 0)
        if looks_like_json(data):
            return read_json(data, name, roles, notify)
        grid = read_delimited(data, name, files, notify)
    return (
        grid
        if isinstance(grid, Table)
        else Typist(grid, name, roles, files.decimal, options.date_order, notify).table()
    )


def read_labels(path: str | None, notify: Notify) -> dict[str, str]:
    """Read an item and its label from the first two columns. A header does no harm."""
    if path is None:
        return {}
    data = as_utf8(read_bytes(path), path, None, lambda said: notify(said.partition(" (or")[0]))
    rows = rows_of(*with_single_separator(data, detect_delimiter(data)), path)
    pairs = [(as_name(cells[0]), cells[1].strip()) for _, cells in rows if len(cells) > 1]
    labels = {item: label for item, label in pairs if item and label}
    if not labels:
        raise InputError(
            f"--labels: {path} needs two columns: an item, and the name to show for it"
        )
    return labels
