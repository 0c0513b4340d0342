"""A file that is to be read: its options, its bytes, and the decoding of its text."""

import codecs
import gzip
import re
import sys
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import cramjam

from qarma.core.base.arrays import Ints
from qarma.core.base.errors import InputError, Notify, suggestion
from qarma.core.events.fields import Roles
from qarma.core.events.options import EventOptions
from qarma.core.files.options import FileOptions
from qarma.core.files.own_settings import OF_EVENTS, OF_LAYOUT, find_own

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MARKUP = re.compile(rb"(?i)\s*(<(\?xml|!doctype|html|table|workbook|meta|head)\b|mime-version:)")
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an old Excel file; save it as xlsx or CSV",
    b"BZh9": "compressed with bzip2; unpack it, or use gzip",
    b"\xfd7zXZ": "compressed with xz; unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or use gzip",
}


class Uneven(InputError):
    """The parts of a file would not be read alike, so only the whole can decide."""


@dataclass(frozen=True)
class InputFile:
    """What each step of reading a file needs, beside its content."""

    name: str
    layout: FileOptions
    options: EventOptions
    notify: Notify
    facts: Sequence[str] = ()  # the fields that need no time
    own: Mapping[str, str] = field(default_factory=dict)  # the settings that are for it alone
    renamed: Mapping[str, str] = field(default_factory=dict)  # entities
    common: EventOptions | None = None  # the options without its own
    lines: Ints | None = None  # the number of each line, if only some of them are read

    @classmethod
    def of(
        cls,
        name: str,
        files: FileOptions,
        common: EventOptions,
        notify: Notify,
        facts: Sequence[str] = (),
    ) -> Self:
        own, renamed = find_own(name, files.for_file)
        layout: Any = {key: own[key] for key in OF_LAYOUT if key in own}
        events: Any = {key: own[key] for key in OF_EVENTS if key in own}
        if "time" in own:
            events.setdefault("time_of_day", ())
        if own.get("envelope") not in (None, "telegraf", "influx"):
            events["name_by_measurement"] = False
        options = replace(common, **events) if events else common
        return cls(name, replace(files, **layout), options, notify, facts, own, renamed, common)

    @cached_property
    def roles(self) -> Roles:
        return Roles(self.options)


def source_name(path: str) -> str:
    return "standard input" if path == "-" else path


def read_bytes(path: str) -> bytes:
    try:
        data = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
    except FileNotFoundError:
        beside = Path(path).parent
        hint = suggestion(Path(path).name, (file.name for file in beside.glob("*")))
        raise InputError(f"there is no file {path}{hint}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if data.startswith(b"\x1f\x8b"):
        try:
            data = _unpack(data)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{source_name(path)} is a damaged gzip file: {error}") from None
    for signature, kind in _UNREAD.items():
        if data.startswith(signature):
            raise InputError(f"{source_name(path)} is {kind}")
    return data


def _unpack(data: bytes) -> bytes:
    try:
        return bytes(cramjam.gzip.decompress(data))  # twice as fast
    except cramjam.DecompressionError:  # Python's allows padding, and says better what is wrong
        return gzip.decompress(data)


def as_utf8(data: bytes, name: str, encoding: str | None, notify: Notify) -> bytes:
    """Return UTF-8 without a byte-order mark, with every line ended by a line feed alone."""
    encoding = next(
        (e for mark, e in _MARKS if data.startswith(mark)), encoding or _detect_utf16(data)
    )
    if encoding or not data.isascii():
        try:
            decoded = data.decode(encoding or "utf-8")
        except UnicodeError as error:
            decoded = _decode_legacy(data, name, encoding, getattr(error, "start", 0), notify)
        data = decoded.replace("\ufeff", "").encode()
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise InputError(
            f"{name} is not text, Parquet or xlsx: line {line} has a NUL; if it is text, check "
            "--encoding"
        )
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    _refuse_markup(data, name)
    return data.removesuffix(b"\x1a")


def _refuse_markup(data: bytes, name: str) -> None:
    """Many systems give such a file the ending .xls, since Excel opens it."""
    if _MARKUP.match(head := data[:2000]):
        kind = "XML"
        if re.search(rb"(?i)<(html|table)", head):
            kind = "a web page"
        if b"office:spreadsheet" in head or b"Excel.Sheet" in head:
            kind = "a spreadsheet in Excel's XML"
        raise InputError(
            f"{name} is {kind}, which qarma cannot read; open it in a spreadsheet program, and "
            "save it as xlsx or CSV"
        )


def _detect_utf16(data: bytes) -> str | None:
    """Without a byte-order mark, UTF-16 shows in every other byte being zero."""
    even, odd = data[:200:2], data[1:200:2]
    if odd.count(0) > len(odd) / 2 and even.count(0) <= len(even) / 10:
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 and odd.count(0) <= len(odd) / 10 else None


def _decode_legacy(data: bytes, name: str, encoding: str | None, at: int, notify: Notify) -> str:
    line = data.count(b"\n", 0, at) + 1
    if encoding:
        raise InputError(f"{name}, line {line}: this is not {encoding}; name the right --encoding")
    lenient = data.decode(errors="replace")
    if len(data) - len(lenient) > lenient.count("\ufffd"):  # it has more valid UTF-8 than invalid
        raise InputError(
            f"{name}, line {line} has a byte that is not UTF-8, as the rest is; mend it, or name "
            "an --encoding"
        )
    notify(f"{name}: line {line} is not UTF-8; reading Windows-1252 (or name its --encoding)")
    try:
        return data.decode("cp1252")
    except UnicodeDecodeError:
        return data.decode("latin-1")
