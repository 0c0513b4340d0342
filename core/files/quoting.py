"""Rewrites the other usual ways of quoting as the standard one, in which a quote is doubled."""

import csv
import io
import re
from collections import Counter
from functools import cache

from qarma.core.files.options import SPACES

_SAMPLE_BYTES = 1 << 18  # around the first quote, since matching a whole file is slow
_SEPARATORS = ",;\t|"
_ESCAPED_SEPARATOR = re.compile(rb"\\[,;|]")


@cache
def _match_cells(quote: str, *, escaped: bool = False) -> re.Pattern[str]:
    """A whole cell in quotes. A quote inside it is doubled, or has a backslash before it."""
    inside = rf"(?:[^{quote}\\]|\\.)" if escaped else f"(?:[^{quote}]|{quote}{quote})"
    edge = f"[{_SEPARATORS}\n]"
    return re.compile(f"(?:^|(?<={edge})) *+{quote}{inside}*+{quote}(?= *(?:{edge}|$))")


def _cut_lines(data: bytes, around: int) -> str:
    start = max(data.rfind(b"\n", 0, max(around - _SAMPLE_BYTES // 2, 0)), 0)
    end = data.find(b"\n", start + _SAMPLE_BYTES)
    return data[start : end if end > 0 else len(data)].decode()


def detect_quoting(data: bytes) -> str:
    """Tell `single` and `backslash` from `double`, which is the standard."""
    if (at := data.find(b"'")) >= 0 and _has_single_quotes(_cut_lines(data, at), data):
        return "single"
    has_escapes = b"\\" in data and (_escapes_quotes(data, '"') or _escapes_separators(data))
    return "backslash" if has_escapes else "double"


def _has_single_quotes(text: str, data: bytes) -> bool:
    """They must make the rows more even than double quotes do, or be the only quotes there."""
    single = _match_cells("'", escaped=_escapes_quotes(data, "'"))
    without_single, count = single.subn("_", text)
    if not count:
        return False
    without_double = _match_cells('"').sub("_", text)
    rows = [list(filter(None, each.split("\n"))) for each in (without_single, without_double)]
    uneven = [_count_uneven(lines) for lines in rows]
    if uneven[0] != uneven[1]:
        return uneven[0] < uneven[1]
    is_alone = not _match_cells('"').search(without_single) and without_single.count("'") < count
    return is_alone and len(rows[0]) == len(rows[1]) and bool(single.search(without_double))


def _count_uneven(lines: list[str]) -> int:
    """How many lines differ from the usual width, with the separator that suits them best."""
    fitting = [0]
    for separator in _SEPARATORS:
        widths = Counter(line.count(separator) for line in lines)
        fitting += [count for width, count in widths.items() if width]
    return len(lines) - max(fitting)


def _escapes_quotes(data: bytes, quote: str) -> bool:
    """A backslash before a quote may also be the end of a path."""
    if (at := data.find(f"\\{quote}".encode())) < 0:
        return False
    text = _cut_lines(data, at)
    stray = [_match_cells(quote, escaped=way).sub("", text).count(quote) for way in (True, False)]
    return stray[0] < stray[1]


def _escapes_separators(data: bytes) -> bool:
    """As in `a\\,b`: only if that is what makes the lines equally wide."""
    if b'"' in data or not (found := _ESCAPED_SEPARATOR.search(data)):
        return False
    lines = list(filter(None, _cut_lines(data, found.start()).split("\n")))
    return _count_uneven([re.sub(r"\\.", "_", line) for line in lines]) < _count_uneven(lines)


def blank_quoted(data: bytes, quoting: str) -> bytes:
    """Hide what is quoted in another way than the standard one, so as to find the delimiter."""
    if quoting == "single":
        cells = _match_cells("'", escaped=_escapes_quotes(data, "'"))
        data = cells.sub("_", data.decode()).encode()
    if quoting == "backslash":
        return re.sub(rb"\\.", b"_", data)
    return data if quoting == "double" else data.replace(b'"', b"_")


def requote(data: bytes, quoting: str, separator: str) -> bytes:
    """Lines keep their numbers."""
    if quoting == "double":
        return data
    escapes = quoting == "backslash" or (quoting == "single" and _escapes_quotes(data, "'"))
    rows = csv.reader(
        io.StringIO(data.decode(), newline="\n"),
        delimiter=separator,
        quotechar="'" if quoting == "single" else '"',
        quoting=csv.QUOTE_NONE if quoting == "none" else csv.QUOTE_MINIMAL,
        escapechar="\\" if escapes else None,
        skipinitialspace=separator != SPACES,
    )
    written = io.StringIO()
    csv.writer(written, delimiter=separator, lineterminator="\n").writerows(rows)
    return written.getvalue().encode()


def unquote_lines(data: bytes) -> bytes:
    """A spreadsheet that did not split a file's lines saves each of them as one quoted cell."""
    is_quoted = re.compile(rb'("(?:[^"]|"")*+")?').fullmatch
    first = data[: data.find(b"\n")].rstrip(b";,")
    if not (is_quoted(first) and any(sign.encode() in first for sign in _SEPARATORS)):
        return data
    lines = [line.rstrip(b";,") for line in data.split(b"\n")]
    if not all(map(is_quoted, lines)):
        return data
    return b"\n".join(line[1:-1].replace(b'""', b'"') for line in lines)
