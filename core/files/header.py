"""Finds the header among a file's first rows, below any title."""

import re
from collections import Counter

from qarma.core.base.errors import InputError
from qarma.core.events.fields import Role, Roles
from qarma.core.events.recognition.names import is_long_form_header
from qarma.core.events.values import MISSING_MARKS, brief, fold
from qarma.core.files.options import FileOptions
from qarma.core.files.source import InputFile

Row = tuple[int, list[str]]  # the line that it ends on, and its cells

_DATA_LIKE = re.compile(r"[-+]?[.,]?\d[\d.,:/\-+ TZ]*([eE][-+]?\d+)?")


class NoHeader(InputError):
    """A file that starts with data, for whose columns `qarma inspect` then proposes names."""

    def __init__(self, message: str, width: int) -> None:
        super().__init__(message)
        self.width = width


def filled(cells: list[str]) -> int:
    """The width of a row, without the empty cells at its end."""
    return max((number for number, cell in enumerate(cells, 1) if cell.strip()), default=0)


def find_header(rows: list[Row], file: InputFile) -> tuple[list[str], int]:
    """Return the names of the columns, and how many of the rows come before the data."""
    name, options, notify = file.name, file.layout, file.notify
    first = _find_named_header(rows, options, file.roles)
    first = _find_table_start(rows, options) if first is None else first
    if first is None:
        raise InputError(f"{name} is empty" if not rows else f"{name} has no such --header-line")
    line, cells = rows[first]
    below = [row for _, row in rows[first + 1 : first + 21] if filled(row)]
    numeric = [
        number
        for number in range(len(cells))
        if any(_is_data(row[number]) for row in below if number < len(row))
    ]
    header = [cell.strip() for cell in cells]
    if options.columns:
        width = max(map(filled, [cells, *below]))
        if not width <= len(options.columns) <= max(map(len, [cells, *below])):
            raise InputError(
                f"{name} has {width} columns, but --columns names {len(options.columns)}"
            )
        is_header = options.header_line or [*map(fold, header)] == [*map(fold, options.columns)]
        if not is_header and numeric and all(_is_word(header[number]) for number in numeric):
            notify(f"{name}: line {line} is taken for a header, which --columns replaces")
            is_header = True
        return _check_names(list(options.columns), name), first + bool(is_header)
    seems_data = any(map(_is_data, header)) and not any(_is_word(header[n]) for n in numeric)
    if seems_data and not options.header_line and "entity" not in map(fold, header):
        raise NoHeader(
            f"{name} seems to lack a header, since line {line} holds data; name its "
            f"{filled(cells)} columns with --columns a,b,c, or pass --header-line {line} if that "
            "is the header",
            width=filled(cells),
        )
    if skipped := [row for _, row in rows[:first] if filled(row) and not options.header_line]:
        notify(f"{name}: the header is on line {line}; passed over {brief(skipped[0][0])} above it")
    return _check_names(header, name), first + 1


def _find_named_header(rows: list[Row], options: FileOptions, roles: Roles) -> int | None:
    """A historian's preamble can look like a table, but only the header has a tag and a value."""
    for number, (_, cells) in enumerate(() if options.header_line or options.columns else rows):
        if {Role.TAG, Role.VALUE} <= {roles.of(cell) for cell in cells}:
            return number
        if 2 < filled(cells) < 20 and is_long_form_header(cells) and not roles.given[Role.TAG]:
            return number
    return None


def _find_table_start(rows: list[Row], options: FileOptions) -> int | None:
    if options.header_line:
        return next((n for n, (line, _) in enumerate(rows) if line >= options.header_line), None)
    usable = [(n, cells) for n, (_, cells) in enumerate(rows) if filled(cells)]
    if not usable:
        return None
    if options.columns:  # rows of data may well end in empty cells
        width = len(options.columns)
        wide = [n for n, cells in usable if len(cells) >= width and filled(cells) >= min(width, 2)]
        return wide[0] if wide else usable[0][0]
    # A title or a note is narrower than the table, or has most of its cells empty.
    widths = Counter(filled(cells) for _, cells in usable)
    width = max(widths, key=lambda count: (widths[count], count))
    for index, (number, cells) in enumerate(usable):
        is_comment = cells[0].startswith("#") and any(
            not any(map(_is_data, row)) and filled(row) >= width
            for _, row in usable[index + 1 : index + 2]
        )
        if filled(cells) >= width and 2 * sum(map(bool, cells)) > width and not is_comment:
            # A row below the header that has too many cells is a faulty row, and is reported later.
            above = usable[index - 1] if index else None
            if above and filled(above[1]) > 1 and any(map(_is_data, cells)):
                return above[0] if not any(map(_is_data, above[1])) else number
            return number
    return usable[0][0]


def _is_data(cell: str) -> bool:
    return bool(_DATA_LIKE.fullmatch(cell.strip()))


def _is_word(cell: str) -> bool:
    return not _is_data(cell) and cell.lower() not in MISSING_MARKS


def _check_names(names: list[str], source: str) -> list[str]:
    for name, count in Counter(filter(None, names)).items():
        if count > 1:
            raise InputError(
                f"{source} has {count} columns called {brief(name)}; rename them, or use --columns"
            )
    return names
