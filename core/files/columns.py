"""Decides what each column of strings holds: names, times, numbers or text."""

from functools import cached_property

import numpy as np
import polars as pl

from qarma.core.base.arrays import Floats
from qarma.core.base.errors import InputError
from qarma.core.events.fields import Role
from qarma.core.events.tables import Coded, Table
from qarma.core.events.times import looks_like_time, may_be_serial_days
from qarma.core.events.values import INFINITIES, MISSING_MARKS, TRUTHS, brief, fold
from qarma.core.files import numbers
from qarma.core.files.delimited import Grid
from qarma.core.files.source import InputFile
from qarma.core.files.units import split_quantities

_LINES_NAMED, _ROWS_SAMPLED = 5, 1000  # a notice stays short, and a decimal mark shows early
_TOTALS = ("total", "totals", "total:", "grand total", "sum")
_CODE = r"^(0\d+|-?\d{16,})$"  # as a float it would lose zeros or digits


def coded(cells: pl.Series) -> Coded:
    distinct = cells.drop_nulls().unique(maintain_order=True)
    if cells.dtype == pl.String:
        codes = cells.cast(pl.Enum(distinct)).to_physical()
    else:
        places = pl.int_range(len(distinct), eager=True)
        codes = cells.replace_strict(distinct, places, default=None)
    codes = codes.cast(pl.Int32).fill_null(len(distinct))
    return Coded([*distinct.to_list(), None], codes.to_numpy())


class Typist:
    def __init__(self, grid: Grid, file: InputFile) -> None:
        self.grid, self.source, self.roles, self.notify = grid, file.name, file.roles, file.notify
        self.decimal, self.date_order = file.layout.decimal or grid.decimal, file.options.date_order
        self._units: dict[str, str] = {}

    def table(self) -> Table:
        self._drop_rows_without_data()
        columns: dict[str, Floats | Coded] = {}
        named = zip(self._name_index(), self.grid.columns, strict=True)
        for number, (name, cells) in enumerate(named, 1):
            if name:
                columns[name] = self._type_column(name, cells)
                self._look_for_serial_dates(name, columns[name])
            elif cells.null_count() < len(cells):
                self.notify(f"{self.source}: column {number} has no name, and is left out")
        return Table(
            self.source, len(self.grid.lines), columns, lines=self.grid.lines, units=self._units
        )

    def _name_index(self) -> list[str]:
        """A program that writes the times as its rows' labels often gives that column no name."""
        names, cells = self.grid.names, self.grid.columns[0].drop_nulls().head(_ROWS_SAMPLED)
        if names[0] or any(self.roles.of(n) is Role.TIME or fold(n) == "time" for n in names):
            return names
        return ["time", *names[1:]] if len(cells) and all(map(looks_like_time, cells)) else names

    def _drop_rows_without_data(self) -> None:
        """Empty rows, and the header where files were joined end to end."""
        columns = []
        is_empty = is_header = pl.repeat(True, len(self.grid.lines), eager=True)
        for name, cells in zip(self.grid.names, self.grid.columns, strict=True):
            if cells.dtype == pl.String:
                cells = cells if self.grid.is_bare else cells.str.strip_chars().replace("", None)
            is_header = is_header & (cells.dtype == pl.String and cells.eq_missing(name or None))
            is_empty = is_empty & cells.is_null()
            columns.append(cells)
        kept = ~(is_empty | is_header)
        last = int(np.flatnonzero(kept.to_numpy()).max(initial=0))
        if last and str(columns[0][last]).lower() in _TOTALS:
            self.notify(f"{self._name_place(last)}: the last row is a total, and is left out")
            kept[last] = False
        if not kept.all():
            columns = [cells.filter(kept) for cells in columns]
            self.grid = self.grid._replace(lines=self.grid.lines[kept.to_numpy()])
        self.grid = self.grid._replace(columns=columns)

    def _look_for_serial_dates(self, name: str, column: Floats | Coded) -> None:
        if isinstance(column, Coded) or self.roles.of(name) is not Role.TIME or self.date_order:
            return
        times = column[~np.isnan(column)]
        if len(times) and may_be_serial_days(times.min(), times.max()):
            self.notify(
                f"{self.source}: {brief(name)} is read as plain numbers; if it holds a "
                "spreadsheet's dates, pass --date-order serial"
            )

    def _type_column(self, name: str, cells: pl.Series) -> Floats | Coded:
        role = self.roles.of(name)
        is_name = role in (Role.ENTITY, Role.ITEM, Role.TAG, Role.QUALITY)
        if cells.dtype != pl.String:
            is_number = cells.dtype.is_numeric() and not is_name and not _has_long_integers(cells)
            return self._keep_finite(name, cells.cast(pl.Float64)) if is_number else coded(cells)
        if is_name or role is Role.IGNORE:
            if cells.str.starts_with('="').any():  # how spreadsheets are made to keep zeros
                cells = cells.str.replace(r'^="(.*)"$', "$1")
            return coded(cells)
        if role is Role.VALUE:
            return self._read_tag_values(name, cells)
        if cells.str.contains(_CODE).any() and not cells.str.contains(r"^[-+]?\d*[.,]\d").any():
            if role is Role.DATA and self._is_numeric(cells.cast(pl.Float64, strict=False), cells):
                return self._read_codes(name, cells)
            return coded(cells)
        read = cells.cast(pl.Float64, strict=False)
        may_be_grouped = self.decimal == "comma" or self.grid.delimiter == ";"
        if read.null_count() > cells.null_count() or may_be_grouped or self._is_grouped(cells):
            return self._read_irregular(name, cells, role)
        return self._keep_finite(name, read)

    def _is_grouped(self, cells: pl.Series) -> bool:
        """Whether a column of 1.240 and 950 has thousands, since other columns have commas."""
        if self.decimal or numbers.proven_marks(cells.head(_ROWS_SAMPLED)):
            return False
        has_points = cells.str.contains(".", literal=True).any()
        return has_points and self._marks_in_file == {"comma"}

    def _read_tag_values(self, name: str, cells: pl.Series) -> Coded:
        """One tag has numbers and the next has texts, so each cell is read on its own."""
        distinct, codes = coded(cells)
        texts = pl.Series(distinct, dtype=pl.String)
        tidy = numbers.tidied(texts)
        read = numbers.parsed(tidy, "point")
        if not read.equals(numbers.parsed(tidy, "comma")):
            read = numbers.parsed(tidy, self._choose_mark(name, numbers.tidied(cells)))
        is_code = texts.str.contains(r"^0\d+$").to_list()
        rows = zip(distinct, read.to_list(), is_code, strict=True)
        values = [text if code or value is None else value for text, value, code in rows]
        return Coded(values, codes)

    def _read_codes(self, name: str, cells: pl.Series) -> Coded:
        if (padded := cells.str.contains(r"^0\d").fill_null(False)).any():
            row = int(padded.arg_max() or 0)
            self.notify(
                f"{self._name_place(row)}: {brief(cells[row])} in {brief(name)} starts with 0, "
                "so such values are codes, not numbers"
            )
        return coded(cells)

    @staticmethod
    def _is_numeric(read: pl.Series, cells: pl.Series) -> bool:
        return read.count() > 0 and 2 * read.count() >= cells.count()

    def _read_irregular(self, name: str, cells: pl.Series, role: Role) -> Floats | Coded:
        words = cells.str.to_lowercase()
        present = cells.set(words.is_in(list(MISSING_MARKS)).fill_null(False), None)
        tidy = numbers.tidied(present)
        as_point, as_comma = numbers.parsed(tidy, "point"), numbers.parsed(tidy, "comma")
        if present.count() and not self._is_numeric(as_point.fill_null(as_comma), present):
            if (dated := _drop_dashes(cells)) is not None:
                return coded(dated)
            return self._read_quantities(name, cells, tidy) if role is Role.DATA else coded(cells)
        is_plain = as_point.equals(as_comma)
        read = as_point if is_plain or self._choose_mark(name, tidy) == "point" else as_comma
        read = read.fill_null(words.replace_strict(TRUTHS, default=None, return_dtype=pl.Float64))
        is_stray = read.is_null() & present.is_not_null() & ~words.is_in(list(INFINITIES))
        strays = is_stray.arg_true()
        if len(strays) and role in (Role.TIME, Role.FAILURE_END):
            return coded(cells)
        if len(strays):
            lines = self.grid.lines[strays.to_numpy()].tolist()
            self.notify(stray_notice(self.source, name, cells[strays[0]], lines))
        return self._keep_finite(name, read)

    def _read_quantities(self, name: str, cells: pl.Series, tidy: pl.Series) -> Floats | Coded:
        """Cells such as `76.4 °C` are numbers, if they all measure the same."""
        found = split_quantities(tidy)
        if not found:
            return coded(cells)
        place = self._name_place(int(found.amounts.is_not_null().arg_max() or 0))
        if found.factors is None:
            self.notify(
                f"{place}: {brief(name)} has several units, {brief(found.units)}, and so is read "
                "as text; convert it to one to read numbers"
            )
            return coded(cells)
        self._units[name] = unit = found.units[0]
        if len(found.units) > 1:
            self.notify(
                f"{place}: {brief(name)} has the units {brief(found.units)}; read in {unit}"
            )
        read = self._read_irregular(name, found.amounts.fill_null(tidy), Role.VALUE)
        return read if isinstance(read, Coded) else found.scale(read)

    def _choose_mark(self, name: str, cells: pl.Series) -> str:
        """The decimal mark, from the option, the column, the file, or else the delimiter."""
        if self.decimal:
            return self.decimal
        proven = numbers.proven_marks(cells)
        if proven or len(self._marks_in_file) == 1:
            marks = sorted(proven or self._marks_in_file, reverse=True)
            return max(marks, key=lambda mark: numbers.parsed(cells, mark).count())
        unsure = numbers.doubtful(cells, "comma") & (self.grid.delimiter != ",")
        unsure |= numbers.doubtful(cells, "point") & (self.grid.delimiter == ";")
        if unsure.any():
            row = int(unsure.arg_max() or 0)
            raise InputError(
                f"{self._name_place(row)}: {brief(cells[row])} in {brief(name)} may have "
                "decimals or thousands; settle it with --decimal point or --decimal comma"
            )
        return "point"

    @cached_property
    def _marks_in_file(self) -> set[str]:
        marks: set[str] = set()
        for name, cells in zip(self.grid.names, self.grid.columns, strict=True):
            if cells.dtype == pl.String and self.roles.of(name) in (Role.DATA, Role.VALUE):
                marks |= numbers.proven_marks(numbers.tidied(cells))
        return marks

    def _keep_finite(self, name: str, read: pl.Series) -> Floats:
        values = read.to_numpy()
        if (infinite := np.isinf(values)).any():
            place = self._name_place(int(infinite.argmax()))
            self.notify(
                f"{place}: {brief(name)} is infinite ({infinite.sum():,} in all); read as missing"
            )
            values = np.where(infinite, np.nan, values)
        return values

    def _name_place(self, row: int) -> str:
        return f"{self.source}, line {self.grid.lines[row]}"


def _drop_dashes(cells: pl.Series) -> pl.Series | None:
    """Among dates, a dash says that there is none. `None` for any other column."""
    rest = cells.set(cells.is_in(["-", "--", "---"]).fill_null(False), None)
    has_dashes = rest.null_count() > cells.null_count()
    return rest if has_dashes and all(map(looks_like_time, rest.drop_nulls().head(20))) else None


def _has_long_integers(cells: pl.Series) -> bool:
    return cells.dtype.is_integer() and bool((cells.cast(pl.Float64).abs() >= 2**53).any())


def stray_notice(source: str, name: str, first: str, lines: list[int]) -> str:
    others = ", ".join(map(str, lines[1:_LINES_NAMED])) + ", ..." * (len(lines) > _LINES_NAMED)
    more = f" (and {len(lines) - 1:,} more: line {others})" if others else ""
    return (
        f"{source}, line {lines[0]}: {brief(first)} in the numeric column {brief(name)} is no "
        f"number{more}; read as missing"
    )
