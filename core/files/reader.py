"""The one reader behind `mine`, `backtest`, `produce` and `inspect`."""

from collections.abc import Sequence

from qarma.core.base.errors import InputError, Notify
from qarma.core.events.fields import Roles
from qarma.core.events.options import EventOptions, NeedsOption
from qarma.core.events.tables import Table
from qarma.core.events.values import as_name
from qarma.core.events.wrapping.line_protocol import looks_like_line_protocol, split_points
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
from qarma.core.files.delimited import (
    Grid,
    detect_delimiter,
    read_delimited,
    rows_of,
    standardize,
    with_single_separator,
)
from qarma.core.files.header import Row
from qarma.core.files.json_lines import drop_strays, looks_like_json, read_json
from qarma.core.files.long_form import clean_export
from qarma.core.files.options import FileOptions
from qarma.core.files.parquet import read_parquet
from qarma.core.files.source import InputFile, as_utf8, read_bytes, source_name
from qarma.core.files.spelling import unify_spelling


def read_tables(
    paths: Sequence[str],
    files: FileOptions,
    options: EventOptions,
    notify: Notify,
    facts: Sequence[str] = (),
) -> list[Table]:
    """Read files, and take their events out of any wrapping. `facts` are fields without a time."""
    wrapped = [
        parse_file(read_bytes(path), InputFile(source_name(path), files, options, notify, facts))
        for path in paths
    ]
    return unwrap_files(wrapped, options, notify)


def unwrap_files(wrapped: Sequence[Table], options: EventOptions, notify: Notify) -> list[Table]:
    tables = [unwrap_file(table, options, notify) for table in wrapped]
    if not any(table.length for table in tables):
        raise InputError(f"there are no events in {', '.join(table.source for table in tables)}")
    return list(unify_spelling(tables)) if len(tables) > 1 else tables


def unwrap_file(
    wrapped: Table, options: EventOptions, notify: Notify, *, advises: bool = True
) -> Table:
    table = unwrap_table(wrapped, options, notify, advises=advises)
    if not options.baskets:
        drop_strays(table, Roles(options, unwrapped=True), notify)
    return table


def parse_file(data: bytes, file: InputFile) -> Table:
    """Return the records as they were written. A file's content says what it is, not its name."""
    found: Grid | Table
    if data.startswith(b"PAR1"):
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
    return type_grid(found, file)


def type_grid(found: Grid | Table, file: InputFile) -> Table:
    if isinstance(found, Grid):
        found = clean_export(Typist(found, file).table(), file)
    return mark_listed_failures(add_file_entity(found, file.options), file.layout.failure_list)


def parse_text(data: bytes, file: InputFile) -> Grid | Table:
    name, layout, options = file.name, file.layout, file.options
    if not data or data.isspace():
        return Table(name, 0)
    if looks_like_json(data):
        return read_json(data, name, options.baskets)
    if options.envelope == "influx":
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
