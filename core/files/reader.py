"""The one reader behind `mine`, `backtest`, `produce` and `inspect`."""

from collections.abc import Sequence
from dataclasses import replace

from qarma.core.base.errors import InputError, Notify
from qarma.core.events.fields import Roles
from qarma.core.events.options import EventOptions, NeedsOption
from qarma.core.events.tables import Table
from qarma.core.events.values import as_name, brief
from qarma.core.events.wrapping.line_protocol import (
    is_point,
    looks_like_line_protocol,
    split_points,
)
from qarma.core.events.wrapping.tables import unwrap_table
from qarma.core.files.added_fields import add_file_entity, mark_listed_failures
from qarma.core.files.baskets import (
    detect_basket_delimiter,
    is_one_hot,
    list_baskets,
    look_like_baskets,
)
from qarma.core.files.binary import format_rows, make_sheet_grid, read_avro, read_xlsx
from qarma.core.files.columns import Typist
from qarma.core.files.conforming import conform
from qarma.core.files.delimited import (
    Grid,
    detect_delimiter,
    read_delimited,
    rows_of,
    standardize,
    with_single_separator,
)
from qarma.core.files.header import Row
from qarma.core.files.joining import join_files
from qarma.core.files.json_lines import drop_strays, looks_like_json, read_json
from qarma.core.files.long_form import clean_export
from qarma.core.files.options import FileOptions
from qarma.core.files.renaming import unify_spelling
from qarma.core.files.source import InputFile, as_utf8, read_bytes, source_name

_LINES_SAMPLED = 50  # a few broken points must not hide the format


def read_tables(
    paths: Sequence[str],
    files: FileOptions,
    options: EventOptions,
    notify: Notify,
    facts: Sequence[str] = (),
    needs_time: bool = False,
) -> list[Table]:
    """Read files, unwrap their events, and join them. `facts` are fields without a time."""
    wrapped = [
        parse_file(read_bytes(path), InputFile.of(source_name(path), files, options, notify, facts))
        for path in paths
    ]
    return join_files(unwrap_files(wrapped, options, notify), options, notify, facts, needs_time)


def unwrap_files(wrapped: Sequence[Table], options: EventOptions, notify: Notify) -> list[Table]:
    if all(table.is_plain and not table.used_up for table in wrapped):
        # If an envelope was named for them, each then says why it does not fit.
        wrapped = [replace(table, is_plain=False) for table in wrapped]
    tables = [unwrap_file(table, options, notify) for table in wrapped]
    require_events(tables, notify)
    return list(unify_spelling(tables)) if len(tables) > 1 else tables


def require_events(tables: Sequence[Table], notify: Notify) -> None:
    if not any(table.length for table in tables):
        raise InputError(f"there are no events in {', '.join(table.source for table in tables)}")
    for table in (table for table in tables if not table.length):
        notify(f"{table.source} {'has no rows' if table.columns else 'is empty'}, and is left out")
    units: dict[str, tuple[str, str]] = {}
    for table in tables:
        for name, unit in table.units.items():
            if (first := units.setdefault(name, (unit, table.source)))[0] != unit:
                notify(
                    f"{brief(name)} is in {first[0]} in {first[1]}, but in {unit} in "
                    f"{table.source}; its numbers are read as they stand"
                )


def unwrap_file(
    wrapped: Table, options: EventOptions, notify: Notify, *, advises: bool = True
) -> Table:
    table = unwrap_table(wrapped, options, notify, advises=advises)
    if not options.baskets:
        drop_strays(table, Roles(options, unwrapped=True), notify)
    return table


def parse_file(data: bytes, file: InputFile) -> Table:
    """Return the records as they were written. A file's content says what it is, not its name."""
    return type_grid(split_file(data, file), file)


def split_file(data: bytes, file: InputFile) -> Grid | Table:
    found: Grid | Table
    if data.startswith(b"PAR1"):
        from qarma.core.files.parquet import read_parquet  # it would wait for numba

        found = read_parquet(data, file)
    elif data.startswith(b"Obj\x01"):
        found = read_avro(data, file)
    elif data.startswith(b"PK\x03\x04"):
        cells = read_xlsx(data, file)
        if file.options.baskets and not is_one_hot(rows := format_rows(cells), file.layout):
            return list_baskets(rows, file)
        found = make_sheet_grid(cells, file)
    else:
        found = parse_text(as_utf8(data, file.name, file.layout.encoding, file.notify), file)
    return found


def type_grid(found: Grid | Table, file: InputFile) -> Table:
    if file.lines is not None and found.lines is not None:
        lines = file.lines[found.lines - 1]
        found = (
            found._replace(lines=lines) if isinstance(found, Grid) else replace(found, lines=lines)
        )
    notes = [" ".join(cells) for cells in found.notes] if isinstance(found, Grid) else []
    if isinstance(found, Grid):
        found = clean_export(Typist(found, file).table(), file)
    found = mark_listed_failures(add_file_entity(found, file.options), file.layout.failure_list)
    return conform(found, file, notes) if found.length else found


def parse_text(data: bytes, file: InputFile) -> Grid | Table:
    name, layout, options = file.name, file.layout, file.options
    if not data or data.isspace():
        return Table(name, 0)
    if looks_like_json(data):
        return read_json(data, name, options.baskets)
    if options.envelope == "influx" and _has_points(data):
        return Table.of_lines(name, list(split_points(data.decode())))
    if not (layout.delimiter or layout.columns) and looks_like_line_protocol(data):
        message = f"{name} seems to be InfluxDB's line protocol; pass --envelope influx"
        raise NeedsOption(message, envelope="influx")
    if options.baskets and not is_one_hot(rows := _split_baskets(data, file), layout):
        return list_baskets(rows, file)
    try:
        return read_delimited(data, file)
    except InputError as error:
        if not options.baskets and look_like_baskets(_split_baskets(data, file)):
            raise NeedsOption(
                f"{error}; if each line is a basket, pass --baskets", baskets=True
            ) from None
        raise


def _has_points(data: bytes) -> bool:
    lines = data[: 1 << 16].decode(errors="ignore").split("\n")
    return looks_like_line_protocol(data) or any(map(is_point, lines[:_LINES_SAMPLED]))


def _split_baskets(data: bytes, file: InputFile) -> list[Row]:
    data, _, separator = standardize(data, file.layout, detect_basket_delimiter)
    return list(rows_of(data, separator, file.name))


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
