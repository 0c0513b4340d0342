"""The options for reading files."""

import codecs
import csv
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from qarma.core.base.errors import InputError
from qarma.core.base.option_sets import OptionSet, choice_option, list_option, option, text, whole
from qarma.core.events.options import EventOptions
from qarma.core.files.own_settings import OwnSetting, parse_own_setting, spell_own_settings

SPACES = " "
_NAMED = {"tab": "\t", "\\t": "\t", "space": SPACES, "comma": ",", "semicolon": ";", "pipe": "|"}


def _parse_names(given: Any) -> tuple[str, ...]:
    if not isinstance(given, list | tuple):
        given = next(csv.reader([str(given)], skipinitialspace=True), [""])
    return tuple(str(name).strip() for name in given)


def _parse_delimiter(given: Any) -> str:
    delimiter = _NAMED.get(str(given).lower(), str(given))
    if delimiter != "::" and (len(delimiter.encode()) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"must be one character, ::, tab or space, not {given!r}")
    return delimiter


def _parse_encoding(given: Any) -> str:
    try:
        b"\0\0\0\0".decode(text(given))
    except LookupError:
        raise ValueError(f"must be an encoding such as cp1250 or latin-1, not {given!r}") from None
    return codecs.lookup(text(given)).name


def _parse_own(given: Any) -> OwnSetting:
    own = parse_own_setting(given)
    for spec in (s for s in (*fields(FileOptions), *fields(EventOptions)) if s.name == own.name):
        try:
            spec.metadata["parse"](own.value)
        except ValueError as error:
            raise ValueError(f"{own.pattern!r}: {own.name} {error}") from None
    return own


@dataclass(frozen=True, kw_only=True)
class FileOptions(OptionSet):
    columns: tuple[str, ...] | None = option(
        None, _parse_names, "A,B,C", "The names of the columns, for a file without a header."
    )
    header_line: int | None = option(
        None, whole(1), "N", "The number of the line that holds the header."
    )
    delimiter: str | None = option(
        None, _parse_delimiter, "TEXT", "The character between columns, or tab, or space."
    )
    quoting: str | None = choice_option(
        "double|single|backslash|none", "How cells that hold the delimiter are marked."
    )
    decimal: str | None = choice_option("point|comma", "The decimal mark.")
    encoding: str | None = option(
        None, _parse_encoding, "NAME", "The encoding of a text file, such as cp1250."
    )
    sheet: str | None = option(
        None, text, "NAME", "The sheet of an xlsx file. [default: the first with data]"
    )
    failure_list: str | None = option(
        None,
        text,
        "FILE",
        "The one of FILES whose rows are failures, though no field says so. They gain failure=1.",
    )
    for_file: tuple[OwnSetting, ...] = list_option(
        "'PATTERN: SETTING=VALUE'",
        "A setting for the files of such a name alone, as in 'log*.csv: date_order=dmy'.",
        parse=_parse_own,
    )

    def __post_init__(self) -> None:
        given: Any = self.for_file
        if isinstance(given, Mapping):
            try:
                object.__setattr__(self, "for_file", spell_own_settings(given))
            except ValueError as error:
                raise InputError(f"--for-file {error}") from None
        super().__post_init__()

    def with_columns(self, names: Sequence[str] | None) -> Self:
        """The names may also be one text with commas, as the flag takes them."""
        given: Any = names if names is None or isinstance(names, str) else list(names)
        return replace(self, columns=given)


@dataclass(frozen=True, kw_only=True)
class LabelOptions(OptionSet):
    labels: str | None = option(
        None,
        text,
        "FILE",
        "Show items by other names, from a file with two columns: the item and its name.",
    )
