"""Chooses the rows of large files that `inspect` studies, so that it needs little memory.

A glimpse shows the entity and the time. One pass over all rows then finds the rare values, and a
second picks those rows, the readings around them and around each logged event, and others.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from qarma.core.base.arrays import Flags, Ints, renumber
from qarma.core.base.errors import InputError
from qarma.core.base.threads import map_ahead
from qarma.core.events.fields import Role
from qarma.core.events.mapped import Events
from qarma.core.events.times import as_time
from qarma.core.events.values import as_name
from qarma.core.files.added_fields import find_file_entity
from qarma.core.files.columns import coded
from qarma.core.files.delimited import Grid
from qarma.core.files.excerpts import Excerpt, pick_lines
from qarma.core.files.joining import loosen
from qarma.core.files.parts import Part, read_parts
from qarma.core.files.reader import type_grid, unwrap_file
from qarma.core.files.source import InputFile
from qarma.core.inspection.fields import gather_columns

MOST_VALUES = 2_500_000  # which take some seconds to study
_THREADS = 2  # more would only hold more parts
_PROBED, _PROBE_STEP = 400, 64  # cells of a part that show its usual values; rows to each time read
_FEW_VALUES, _RARE = 20, 0.02  # a label has no more values, and a failure is no commoner
_ALL_KEPT, _SOME_KEPT = 1000, 100  # rows of a rare value: all of them up to so many, or else some
_LEAST_STRETCHES, _MOST_STRETCHES = 10, 120
_SORTED = 1 << 20  # rows at once
_BEFORE = 0.75  # of a stretch, which lies before its event

_Key = tuple[str, object]  # a column, and a rare value of it


class _Scanned(NamedTuple):
    lines: Ints
    width: int
    names: list[str]
    entity: Ints
    rare: dict[_Key, Ints]
    usual: dict[_Key, Ints]  # only their probed rows
    probes: list[object]  # the time of every so many rows


class Excerpts(NamedTuple):
    by_file: dict[str, Excerpt]
    rows: dict[str, int]  # that each file has
    named: dict[str, set[str]]  # each file's entities
    kept: int

    @property
    def entities(self) -> set[str]:
        return set[str]().union(*self.named.values())


def excerpt(
    files: Sequence[InputFile], logged: Events, progress: Callable[[float], None]
) -> Excerpts:
    """`logged` are the events of the other files, which are small."""
    names, first = dict[str, int](), 0
    rare, usual = defaultdict[_Key, list[Ints]](list), defaultdict[_Key, list[Ints]](list)
    lines, entity, probes, width = defaultdict[str, list[Ints]](list), [], dict[int, object](), 1
    for number, file in enumerate(files):
        scan = partial(_scan, file=file)
        for part, share in map_ahead(scan, read_parts(file), _THREADS):
            lines[file.name].append(part.lines.astype(np.int32))
            codes = renumber(part.names, names)[part.entity]
            entity.append(codes.astype(np.min_scalar_type(len(names))))  # there may be many rows
            for gathered, in_part in ((rare, part.rare), (usual, part.usual)):
                for key, rows in in_part.items():
                    gathered[key].append(rows + first)
            probes |= zip(
                range(first, first + len(part.lines), _PROBE_STEP), part.probes, strict=False
            )
            first, width = first + len(part.lines), max(width, part.width)
            progress((number + share) / len(files))
    all_entities = np.concatenate([np.zeros(0, np.uint8), *entity])
    del entity
    near = _find_logged(logged, names, all_entities, probes, files[0])
    for key in _list_rare_overall(usual):
        rare[key] += usual[key]
    found = {key: np.sort(np.concatenate(rows)) for key, rows in rare.items()}
    is_kept = _choose_rows(all_entities, found, near, MOST_VALUES // width)
    by_file, counts, named, first, spelled = {}, {}, {}, 0, list(map(as_name, names))
    for file in files:
        own = np.concatenate([np.zeros(0, np.int32), *lines.pop(file.name, [])])
        rows, counts[file.name] = np.flatnonzero(is_kept[first : first + len(own)]), len(own)
        present = np.unique(all_entities[first : first + len(own)]).tolist()
        named[file.name] = set(filter(None, map(spelled.__getitem__, present)))
        by_file[file.name], first = pick_lines(file, _list_lines(own, rows)), first + len(own)
    return Excerpts(by_file, counts, named, int(is_kept.sum()))


def _scan(part: Part, file: InputFile) -> tuple[_Scanned, float]:
    lines, columns = _read_columns(part, file)
    own = {role: [c for c in columns if file.roles.of(c.name) is role] for role in Role}
    names, entity = [""], np.zeros(len(lines), np.int32)
    if own[Role.ENTITY]:
        distinct, codes = coded(own[Role.ENTITY][0].cast(pl.String))
        if 2 * len(distinct) < len(codes) or own[Role.TIME]:  # or else it only numbers the rows
            names, entity = [name or "" for name in distinct], codes
    elif named := find_file_entity(file.name, file.options.entity):
        names = [named[1]]
    rare, usual = dict[_Key, Ints](), dict[_Key, Ints]()
    for cells in own[Role.DATA] + own[Role.TAG]:
        if (common := _find_usual(cells)) is not None:
            rare.update(_find_rare(cells, [value for _, value in common]))
            usual |= common
    for values in own[Role.VALUE] if own[Role.TAG] else ():
        rare |= _find_rare_of_tags(own[Role.TAG][0], values)
    probes = [time for cells in own[Role.TIME][:1] for time in cells.gather_every(_PROBE_STEP)]
    return _Scanned(lines, len(columns), names, entity, rare, usual, probes), part.share


def _read_columns(part: Part, file: InputFile) -> tuple[Ints, list[pl.Series]]:
    """The cells as they were written, since working out their types would take most of the time."""
    if isinstance(found := part.read(), Grid):
        return found.lines, list(map(pl.Series.alias, found.columns, found.names))
    table = unwrap_file(type_grid(found, file), file.options, file.notify, advises=False)
    columns = []
    for name, rows, column in gather_columns(table):
        cells: list[str | None] = [None] * table.length
        for row, value in zip(rows.tolist(), column[0], strict=True):
            cells[row] = None if value is None else str(value)
        columns.append(pl.Series(name, cells, pl.String))
    if table.lines is not None:
        return table.lines, columns
    return 1 + (np.arange(table.length) if table.rows is None else table.rows), columns


def _find_usual(cells: pl.Series) -> dict[_Key, Ints] | None:
    """`None` if the column has too many values for a label."""
    step, probed = len(cells) // _PROBED + 1, defaultdict[object, list[int]](list)
    for number, value in enumerate(values := cells.gather_every(step).to_list()):
        probed[value].append(number * step)
    if len(probed) > _FEW_VALUES:
        return None
    return {
        (cells.name, value): np.array(rows)
        for value, rows in probed.items()
        if value is not None and len(rows) > _RARE * len(values)
    }


def _list_rare_overall(usual: dict[_Key, list[Ints]]) -> Iterator[_Key]:
    """A long failure, or a short last part, makes a rare value usual in one part."""
    counts = defaultdict[str, dict[_Key, int]](dict)
    for key, rows in usual.items():
        counts[key[0]][key] = sum(map(len, rows))
    for own in (own for own in counts.values() if len(own) <= _FEW_VALUES):
        yield from (key for key, count in own.items() if count < _RARE * sum(own.values()))


def _find_rare(cells: pl.Series, usual: list[object]) -> Iterator[tuple[_Key, Ints]]:
    rows = (~cells.is_in(pl.Series(usual, dtype=cells.dtype).implode())).arg_true()
    if len(rows):
        distinct, codes = coded(cells[rows])
        if len(distinct) > _FEW_VALUES:
            yield (cells.name, None), rows.to_numpy()
        else:
            for code, value in enumerate(distinct[:-1]):
                yield (cells.name, value), rows.to_numpy()[codes == code]


def _find_rare_of_tags(tags: pl.Series, values: pl.Series) -> dict[_Key, Ints]:
    frame = pl.DataFrame({"tag": tags, "value": values}).with_row_index("row")
    labels = frame.filter(pl.col("value").n_unique().over("tag") <= _FEW_VALUES)
    rare = labels.filter(pl.len().over("tag", "value") < _RARE * pl.len().over("tag"))
    groups = rare.group_by("tag", "value", maintain_order=True).agg("row").iter_rows()
    return {(str(tag), value): np.array(rows) for tag, value, rows in groups}


def _find_logged(
    logged: Events, names: dict[str, int], entity: Ints, probes: dict[int, object], file: InputFile
) -> Ints:
    """For some of the logged events, a row of the same entity at about that time."""
    codes = {loosen(name): code for name, code in names.items()}
    probed, found, times = np.array(list(probes), np.int64), [], dict[int, np.ndarray]()
    known = np.array([loosen(name) in codes for name in logged.entities], np.bool_)
    timed = np.flatnonzero((known[logged.entity] | (len(codes) == 1)) & ~np.isnan(logged.time))

    def read(row: int) -> float:
        with suppress(InputError):
            return as_time(probes[row], file.options.date_order, file.options.zone)
        return np.inf

    for event in _spread(timed, _MOST_STRETCHES).tolist():
        code = codes.get(loosen(logged.entities[logged.entity[event]]), 0)
        if len(rows := probed[entity[probed] == code]):
            if code not in times:
                times[code] = np.nan_to_num(list(map(read, rows.tolist())), nan=np.inf)
            found.append(rows[np.abs(times[code] - logged.time[event]).argmin()])
        else:  # the rows of this entity fall between the probes, so its first stretch must do
            found.append(int(np.argmax(entity == code)))
    return np.array(found, np.int64)


def _choose_rows(entity: Ints, rare: dict[_Key, Ints], logged: Ints, most: int) -> Flags:
    """Half of them lie around events, and the others in stretches from all over the files."""
    is_kept, events = np.zeros(len(entity), np.bool_), [logged]
    kinds = Counter(column for column, _ in rare)
    # A label has few rare values, and a slow sensor has many.
    for key in sorted(rare, key=lambda key: (kinds[key[0]], len(rare[key]))):
        if sum(map(len, events)) < most // 10:
            events.append(
                _spread(rare[key], _ALL_KEPT if len(rare[key]) <= _ALL_KEPT else _SOME_KEPT)
            )
    for rows in events[1:]:
        is_kept[rows] = True
    events = [rows for rows in events if len(rows)][:_LEAST_STRETCHES]
    chosen = [_spread(rows, _MOST_STRETCHES // len(events)) for rows in events]
    place = _place_by_entity(entity)
    places = np.unique(place[np.concatenate([logged[:0], *chosen])])
    in_stretch = np.zeros(len(entity), np.bool_)
    length = most // 2 // max(len(places), _LEAST_STRETCHES)
    for start in np.maximum(places - int(_BEFORE * length), 0).tolist():
        in_stretch[start : start + length] = True
    count = _MOST_STRETCHES // 3
    for start in np.linspace(0, len(entity), count, endpoint=False).astype(int).tolist():
        in_stretch[start : start + most // 2 // count] = True
    return is_kept | in_stretch[place]


def _place_by_entity(entity: Ints) -> Ints:
    """Each row's place if they were sorted by entity. One sort of all would take 16 bytes a row."""
    chunks = [slice(first, first + _SORTED) for first in range(0, len(entity), _SORTED)]
    count, place = int(entity.max(initial=0)) + 1, np.zeros(len(entity), np.int32)
    sizes = sum((np.bincount(entity[c], minlength=count) for c in chunks), np.zeros(count, int))
    next_place = np.cumsum(sizes) - sizes
    for chunk in chunks:
        order = np.argsort(entity[chunk], kind="stable")
        own = np.bincount(entity[chunk], minlength=count)
        shift = next_place - (np.cumsum(own) - own)
        place[chunk][order] = np.arange(len(order)) + np.repeat(shift, own)
        next_place += own
    return place


def _spread(rows: Ints, most: int) -> Ints:
    return rows.take(np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int))


def _list_lines(ends: Ints, rows: Ints) -> Ints:
    """Those of these rows, which may span several; and those up to the first row."""
    rows = np.union1d(rows, np.arange(min(len(ends), 1)))
    starts = np.where(rows > 0, ends[rows - 1], 0) + 1
    spans = map(np.arange, starts.tolist(), (ends[rows] + 1).tolist())
    return np.concatenate([np.zeros(0, np.int64), *spans])
