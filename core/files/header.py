"""Finds the header among a file's first rows, below any title."""

import re
from collections import Counter
from collections.abc import Callable
from itertools import pairwise
from statistics import median_high
from typing import NamedTuple, Self

from qarma.core.base.errors import InputError
from qarma.core.events.fields import Role, Roles
from qarma.core.events.recognition.columns import is_recent
from qarma.core.events.recognition.names import TIME_NAME, is_long_form_header, says
from qarma.core.events.times import is_time_of_day, looks_like_time
from qarma.core.events.values import MISSING_MARKS, as_value, brief, fold
from qarma.core.files.options import FileOptions
from qarma.core.files.source import InputFile

Row = tuple[int, list[str]]  # the line that it ends on, and its cells

_DATA_LIKE = re.compile(r"([-+] *)?[.,]?\d[\d.,:/\-+ TZ]*([eE][-+]?\d+)?")
_UNIT = re.compile(r"[\[(].*[\])]|.*[°%/²³].*|.{1,2}|deg.*|bar|rpm|psi|[km]pa|k?wh", re.IGNORECASE)
ROWS_SAMPLED = 500  # enough to reach past a logger's block of settings
_ROWS_JUDGED, _MOST_JUDGED = 30, 40  # rows and columns, from which a table's pattern shows
_MOST_HEADER_ROWS = 8  # with descriptions, units and ranges
_RUN_OF_NUMBERS = 5  # rows, which settings seldom fill with numbers alone


class NoHeader(InputError):
    """A file that starts with data, for whose columns `qarma inspect` then proposes names."""

    def __init__(self, message: str, source: str, width: int) -> None:
        super().__init__(message)
        self.source, self.width = source, width


def filled(cells: list[str]) -> int:
    """The width of a row, without the empty cells at its end."""
    return max((number for number, cell in enumerate(cells, 1) if cell.strip()), default=0)


def find_header(rows: list[Row], file: InputFile) -> tuple[list[str], int]:
    """Return the names of the columns, and how many of the rows come before the data."""
    name, options, notify = file.name, file.layout, file.notify
    first = _find_named_header(rows, options, file.roles)
    first = _find_header_above_data(rows, options) if first is None else first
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
            name,
            filled(cells),
        )
    if skipped := [row for _, row in rows[:first] if filled(row) and not options.header_line]:
        notify(f"{name}: the header is on line {line}; passed over {brief(skipped[0][0])} above it")
    if units := _list_unit_rows(rows, first):
        line, cells = rows[units[0]]
        notify(f"{name}: passed over line {line}, which describes the columns: {brief(cells)}")
    return _check_names(header, name), max(units, default=first) + 1


def _find_header_above_data(rows: list[Row], options: FileOptions) -> int | None:
    """A logger's settings may be longer and wider than its table, but lack its pattern."""
    usable = [(n, cells) for n, (_, cells) in enumerate(rows) if filled(cells)]
    pattern = _Pattern.of([cells for _, cells in usable[-_ROWS_JUDGED:]])
    if options.header_line or options.columns or (pattern.clock is None and len(pattern.data) < 2):
        return None
    # Settings hold numbers too, so without times it takes more to know the table.
    test, run = (pattern.is_full, _RUN_OF_NUMBERS) if pattern.clock is None else (pattern.fits, 2)
    fits = [test(cells) for _, cells in usable]
    start = next((n for n in range(len(fits)) if all(fits[n : n + run])), 0)
    above = usable[max(start - _MOST_HEADER_ROWS, 0) : start]

    def rate(numbered: tuple[int, list[str]]) -> tuple[float, ...]:
        cells = [cell.strip() for cell in numbered[1]]
        names = list(filter(None, cells))
        return (
            not any(map(holds_data, names)),
            not cells[0].startswith("#"),
            says(TIME_NAME, cells[pattern.clock or 0]),
            2 * sum(bool(_UNIT.fullmatch(name)) for name in names) < len(names),
            filled(cells) <= pattern.width,  # or else it ends in a column that is never written
            len(set(names)),
        )

    wide = [row for row in above if pattern.filled <= filled(row[1]) <= pattern.width + 1]
    best = max(wide, key=rate, default=None)
    if not best or not rate(best)[0]:
        return None
    # These rows may be those of a later block, whose columns have changed.
    names = {cell.strip() for cell in best[1]} - {""}
    for (number, cells), (_, below) in pairwise(usable):
        is_alike = 2 * len(names & {cell.strip() for cell in cells}) > len(names)
        if number < best[0] and is_alike and any(_is_time(cell.strip()) for cell in below):
            return number
    return best[0]


def _list_unit_rows(rows: list[Row], header: int) -> list[int]:
    """The rows right below the header that have words where the others have times and numbers."""
    below = [(n, cells) for n, (_, cells) in enumerate(rows) if n > header and filled(cells)]
    judged = [cells for _, cells in below[:_ROWS_JUDGED]]
    pattern, found = _Pattern.of(judged), list[int]()
    for place, (number, cells) in enumerate(below[:_MOST_HEADER_ROWS]):
        own = [cells[n].strip() for n in pattern.data if n < len(cells)]
        words = sum(not holds_data(cell) and _is_word(cell) for cell in own)
        texts = {(n, cell) for n, cell in enumerate(cells) if cell and n not in pattern.data}
        later = (row for row in judged[place + 1 :] if pattern.fits(row))
        recurs = any(not texts.isdisjoint(enumerate(row)) for row in later)
        has_data = pattern.fits(cells) or (pattern.clock is None and any(map(holds_data, own)))
        if has_data or recurs or words < (1 if found else max(2, len(own) / 3)):
            break
        found.append(number)
    return found


class _Pattern(NamedTuple):
    """What the rows of a table have in common."""

    width: int
    filled: int
    data: list[int]  # the columns of times and numbers
    clock: int | None  # the first with times

    @classmethod
    def of(cls, rows: list[list[str]]) -> Self:
        def holds(column: int, test: Callable[[str], bool]) -> bool:
            return 2 * sum(column < len(r) and test(r[column].strip()) for r in rows) > len(rows)

        width, full = (median_high([*map(measure, rows)] or [0]) for measure in (len, filled))
        data = [column for column in range(min(width, _MOST_JUDGED)) if holds(column, holds_data)]
        return cls(width, full, data, next((n for n in data if holds(n, _is_time)), None))

    def is_full(self, cells: list[str]) -> bool:
        return all(n < len(cells) and not _is_word(cells[n].strip()) for n in self.data)

    def fits(self, cells: list[str]) -> bool:
        if self.clock is None:
            return any(n < len(cells) and holds_data(cells[n]) for n in self.data)
        is_timed = self.clock < len(cells) and _is_time(cells[self.clock].strip())
        return is_timed and len(cells) >= self.filled


def _is_time(cell: str) -> bool:
    return looks_like_time(cell) or is_time_of_day(cell) or is_recent(as_value(cell) or 0.0)


def holds_data(cell: str) -> bool:
    return _is_data(cell) or _is_time(cell.strip())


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
