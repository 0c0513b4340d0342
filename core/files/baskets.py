"""Reads baskets from rows of cells: one basket in each row, or a one-hot table."""

import re
from collections import Counter
from dataclasses import replace

from qarma.core.base.errors import InputError
from qarma.core.events.baskets import as_presence
from qarma.core.events.fields import Role, Roles
from qarma.core.events.recognition.names import is_item_heading
from qarma.core.events.tables import Table
from qarma.core.events.values import as_value, brief
from qarma.core.events.wrapping.envelopes import Record
from qarma.core.files.header import Row, filled
from qarma.core.files.options import SPACES, FileOptions
from qarma.core.files.source import InputFile

_ROWS_SAMPLED, _MOST_TITLES = 200, 4  # the first rows show the layout, below a few titles at most
_COMMENTS = ("# ", "```", "@CONVERTED", "@ITEM=")


def detect_basket_delimiter(data: bytes) -> str:
    """Baskets differ in length, so the sign that most lines hold parts their items."""
    lines = data[: 1 << 16].split(b"\n")
    counts = {sign: sum(sign.encode() in line for line in lines) for sign in "\t;,|"}
    return max(counts, key=lambda sign: counts[sign]) if any(counts.values()) else SPACES


def look_like_baskets(rows: list[Row]) -> bool:
    """Whether rows differ in length as a table's do not, and hold words or whole numbers."""
    sample = [cells[: filled(cells)] for _, cells in rows[:_ROWS_SAMPLED] if filled(cells)]
    widths = Counter(map(len, sample))
    values = [as_value(cell) for cells in sample for cell in cells]
    numbers = [value for value in values if isinstance(value, float)]
    is_mixed = 0.1 * len(values) < len(numbers) < len(values)
    is_ragged = len(widths) > 1 and max(widths.values()) <= 0.7 * len(sample)
    has_pairs = any("=" in cell for cell in sample[-1]) if sample else False
    return is_ragged and not (is_mixed or has_pairs) and all(map(float.is_integer, numbers))


def is_one_hot(rows: list[Row], options: FileOptions) -> bool:
    """Whether the rows below a header hold little but one word for true and one for false."""
    sample = [[c.strip().lower() for c in cells] for _, cells in rows[:_ROWS_SAMPLED] if cells[1:]]
    words: dict[bool | None, str] = {}
    for word, _ in Counter(cell for cells in sample for cell in cells if cell).most_common(20):
        words.setdefault(as_presence(word), word)
    flags = {words.get(True), words.get(False)}

    def holds_flags(cells: list[str]) -> bool:
        others = [cell for cell in cells if cell and cell not in flags]
        return any(cell in flags for cell in cells) and len(others) <= max(len(cells) // 2, 1)

    first = next((number for number, cells in enumerate(sample) if holds_flags(cells)), None)
    if first is None or not (first or options.columns or options.header_line):
        return False
    width, body = len(sample[max(first - 1, 0)]), sample[first:]
    fitting = sum(len(cells) == width and (holds_flags(cells) or not any(cells)) for cells in body)
    return first <= _MOST_TITLES + len(body) and fitting >= 0.8 * len(body)


def list_baskets(rows: list[Row], file: InputFile) -> Table:
    """A header is needed only to tell an entity, a time or a column to drop from the items."""
    name, layout, roles = file.name, file.layout, file.roles
    rows = [row for row in rows if filled(row[1]) and not row[1][0].startswith(_COMMENTS)]
    rows = [(line, cells) for line, cells in rows if line >= (layout.header_line or 0)]
    if not rows:
        return Table(name, 0)
    header, first = list(layout.columns or ()), [cell.strip() for cell in rows[0][1]]
    named = {roles.of(cell) for cell in first} - {Role.DATA, Role.ITEM}
    # An item may be called "time", so only a name that a flag gave, or "entity", marks a header.
    has_names = any(roles.given[role] or role is Role.ENTITY for role in named)
    if layout.header_line or has_names or sum(map(is_item_heading, first)) > 1:
        if not layout.header_line:
            file.notify(f"{name}: line {rows[0][0]} is taken for a header: {brief(first)}")
        header, rows = header or first, rows[1:]
    columns = _assign_columns(header, roles)
    if len(rows) > 1 and not header and all(filled(cells) == 1 for _, cells in rows):
        raise InputError(f"{name} has one item on each line; name what parts them with --delimiter")
    baskets = [(line, _make_basket(cells, header, columns)) for line, cells in rows]
    return replace(Table.of_lines(name, baskets), used_up=header)


def _assign_columns(header: list[str], roles: Roles) -> list[Role]:
    """Beside `item`, or `Item 1` and `Item 2`, a column such as a count or a price is no item."""
    columns = [Role.ITEM if is_item_heading(name) else roles.of(name) for name in header]
    other = Role.IGNORE if Role.ITEM in columns else Role.DATA
    return [
        other if role is Role.DATA and name else role
        for name, role in zip(header, columns, strict=True)
    ]


def _make_basket(cells: list[str], header: list[str], columns: list[Role]) -> Record:
    record: Record = {}
    items: list[str] = []
    for number, cell in enumerate(cells):
        role = columns[number] if number < len(columns) else Role.DATA
        if role in (Role.ENTITY, Role.TIME):
            record[header[number]] = cell
        elif role is not Role.IGNORE:
            items.append(cell)
    if columns.count(Role.DATA) == len(items) == 1 and len(columns) > 1:  # one cell lists them all
        items = [item.strip(" '\"") for item in re.split("[,;|]", items[0].strip(" []{}"))]
    return record | {"items": [item.strip() for item in items if item.strip()]}
