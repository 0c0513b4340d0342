"""Finds the part of the files' names that names their machines, where no field does."""

import re
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import NamedTuple

from qarma.core.files.added_fields import (
    BY_FILE,
    FILE_NAME,
    NAME,
    find_file_entity,
    name_after_file,
)
from qarma.core.files.joining import loosen
from qarma.core.inspection.fields import Source

_DATE = re.compile(r"(?<![^\W_])(19|20)\d\d(?:[-_.]?\d\d){1,2}(?!\d)|(?<=[-_ ])(19|20)\d\d$")
_WORD = re.compile(r"[^\W\d_]+|\d+|[\W_]+")
_MOST_FILES = 200  # which show the pattern as well as thousands do


class Naming(NamedTuple):
    entity: str  # for `--entity`
    names: set[str]


def choose_namings(main: Source, others: Sequence[Source]) -> tuple[Naming, list[Naming]] | None:
    """That by which the readings' files agree best with the others, and any that those need."""
    of_others = [(list(_list_namings(source)), _list_values(source)) for source in others]
    rated = []
    for naming in _list_namings(main):
        own, shared, needed = set(map(loosen, naming.names)), 0, []
        for namings, fields in of_others:
            counts = [len(own & set(map(loosen, each.names))) for each in namings]
            in_field = max((len(own & values) for values in fields), default=0)
            if max(counts, default=0) > in_field:
                needed.append(namings[counts.index(max(counts))])
            shared += max([in_field, *counts])
        rated.append((shared, naming, needed))
    if not rated:
        return None
    _, naming, needed = max(rated, key=lambda each: each[0])
    return naming, needed


def _list_namings(source: Source) -> Iterator[Naming]:
    """Those that cut the least come first."""
    paths = [table.source for table in source.tables]
    stems = [_hide_dates(name_after_file(path)) for path in paths[:_MOST_FILES]]
    if len({*stems}) == 1 < len({Path(path).parent for path in paths}):
        patterns = [f"{NAME}/{stems[0].replace('|', '')}"]
    else:
        patterns = list(_list_patterns(stems))
    for pattern in patterns:
        entity = FILE_NAME if pattern == NAME else BY_FILE + pattern
        found = [find_file_entity(path, [entity]) for path in paths]
        if all(found):
            yield Naming(entity, {each[1] for each in found if each})


def _hide_dates(stem: str) -> str:
    """A machine may have a file for each month. Bars enclose what can be no part of its name."""
    if not (date := _DATE.search(stem)):
        return stem
    shape = date[0][:2] + re.sub(r"\d", "?", date[0][2:])
    if date.start():
        return f"{stem[: date.start() - 1]}|{stem[date.start() - 1]}{shape[:4]}*"
    return f"{shape}?|{stem[date.end() + 1 :]}|"


def _list_patterns(stems: list[str]) -> Iterator[str]:
    parts = [stem.split("|") for stem in stems]
    before, after = (parts[0][0] if len(parts[0]) > 2 else ""), "".join(parts[0][1:][-1:])
    words = [_WORD.findall(own[len(own) > 2]) for own in parts]
    shortest = min(map(len, words))
    starts = [n for n in range(shortest) if all(own[:n] == words[0][:n] for own in words)]
    ends = [n for n in range(shortest) if all(own[::-1][:n] == words[0][::-1][:n] for own in words)]
    for start, end in sorted(product(starts, ends), key=sum):
        name = words[0][start : len(words[0]) - end]
        if start + end < shortest and name[0].isalnum() and name[-1].isalnum():
            head, tail = "".join(words[0][:start]), "".join(words[0][len(words[0]) - end :])
            yield before + head + NAME + tail + after


def _list_values(source: Source) -> list[set[str]]:
    """Those of each field that could name machines. Any code has small numbers."""
    return [
        set(map(loosen, field.list_names()))
        for field in source.fields
        if field.kind == "text" or (field.is_whole and field.is_named_as_entity)
    ]
