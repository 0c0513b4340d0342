"""From large files to pieces, without holding more than a few parts of them."""

import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from qarma.core.base.cache import Cache
from qarma.core.base.errors import InputError, Notify
from qarma.core.base.threads import map_ahead
from qarma.core.events.fields import Roles
from qarma.core.events.mapped import Column, Events
from qarma.core.events.table_mapping import map_tables
from qarma.core.events.tables import Table, check_fields, explain_mixed_zones, list_hidden_fields
from qarma.core.files.joining import ROWS_SAMPLED, Link, Roll, plan_links, take_roll
from qarma.core.files.options import FileOptions
from qarma.core.files.parts import PART_BYTES, Part, estimate_size, read_parts
from qarma.core.files.reader import require_events, type_grid, unwrap_file
from qarma.core.files.renaming import unify_spelling
from qarma.core.files.source import InputFile, Uneven
from qarma.core.histories.checked_events import check_columns
from qarma.core.histories.grouping import group
from qarma.core.histories.loading import read_histories
from qarma.core.histories.options import DataOptions
from qarma.core.histories.pieces.chunked import ChunkedHistories, merge_repeats
from qarma.core.histories.pieces.piece import Piece
from qarma.core.histories.run_to_failure import find_last_events, mark_failures, refuse_own_failures
from qarma.core.histories.table import Histories

_LARGE = 4  # parts
_THREADS = 2  # more would only hold more parts


def read_sources(
    groups: Sequence[Sequence[str]],
    files: FileOptions,
    options: DataOptions,
    notify: Notify,
    cache: Cache,
    progress: Callable[[float], None] | None = None,
) -> Sequence[Histories | ChunkedHistories]:
    """`read_histories`; but with a target, large files become pieces in the cache."""
    sizes = [estimate_size(path) for paths in groups for path in paths]
    if options.alert_targets and all(sizes) and sum(sizes) > _LARGE * PART_BYTES:
        reader = _ChunkedReader(files, options, cache, sum(sizes), progress)
        try:
            by_group = reader.read(groups)
            if reader.links:  # only all the files together tell how they must be joined
                reader = reader.start_again()
                by_group = reader.read(groups)
        except InputError as error:
            # The whole file may settle what a part cannot, or else tells better what is wrong.
            if isinstance(error, Uneven) or "--date-order" in str(error):
                notify(f"reading all at once, which takes more memory: {error}")
        else:
            for notice in reader.list_notices():
                notify(notice)
            return by_group
    return read_histories(groups, files, options, notify)


class _ChunkedReader:
    def __init__(
        self,
        files: FileOptions,
        options: DataOptions,
        cache: Cache,
        size: int,
        progress: Callable[[float], None] | None,
    ) -> None:
        self._files, self._options, self._cache = files, options, cache
        self._size, self._progress = size, progress
        self._notices: dict[str, list[str]] = {}  # by what is left without their numbers
        self._fields: dict[str, None] = {}
        self._columns: dict[Column, None] = {}
        self._kinds: dict[tuple[str, str], object] = {}  # such as whether a field has texts
        self._group_of: list[int] = []
        self._rolls: dict[str, Roll] = {}  # by file
        self.links: dict[str, Link] = {}

    def start_again(self) -> "_ChunkedReader":
        again = _ChunkedReader(self._files, self._options, self._cache, self._size, self._progress)
        again.links = self._plan_links(again._note)
        return again

    def _plan_links(self, notify: Notify) -> dict[str, Link]:
        options, rolls = self._options, self._rolls.values()
        return plan_links(rolls, options, notify, options.fixed, options.needs_time)

    def read(self, groups: Sequence[Sequence[str]]) -> list[ChunkedHistories]:
        options, by_group = self._options, [ChunkedHistories(self._cache, []) for _ in groups]
        last_events: list[list[Events]] = [[] for _ in groups]
        tables = unify_spelling(map_ahead(self._parse, self._list_parts(groups), _THREADS))
        mapped = map_ahead(self._store, self._number_rows(tables), _THREADS)
        for number, (piece, last) in enumerate(mapped):
            by_group[self._group_of[number]].pieces.extend(piece)
            last_events[self._group_of[number]] += last
        if not self.links and (links := self._plan_links(lambda _: None)):
            self.links = links
            return by_group
        heads = [roll.head for roll in self._rolls.values()]
        require_events(heads, self._note)
        for roll in self._rolls.values() if options.entity else ():
            if roll.length and roll.entities is None:
                raise InputError(f"{roll.head.source} names no entity")
        check_fields(self._fields, Roles(options))
        check_columns(list(self._columns), options, self._note)
        if mixed := explain_mixed_zones(heads, options):
            self._note(mixed)
        if not all(map(len, by_group)):
            raise InputError("there are no events")
        if options.fails_at_end:
            if any(options.target[0].reveals(column.item) for column in self._columns):
                raise refuse_own_failures()
            for chunked, last in zip(by_group, last_events, strict=True):
                failures = mark_failures(Events.concat(last), options.target[0], strict=True)
                failures = failures.take(np.isin(np.arange(len(failures)), failures.cell_event))
                added = ChunkedHistories.of(self._cache, [group(failures, options)])
                chunked.pieces.extend(added.pieces)
        return list(map(merge_repeats, by_group))

    def list_notices(self) -> list[str]:
        return [
            first + f" (and the like in {len(others):,} more parts of the file)" * bool(others)
            for first, *others in map(dict.fromkeys, self._notices.values())
        ]

    def _note(self, notice: str) -> None:
        kind = re.sub(r"\(and .*?\)|line \d+: '.*?'|[\d,]+", "", notice)
        self._notices.setdefault(" ".join(kind.split()), []).append(notice)

    def _list_parts(self, groups: Sequence[Sequence[str]]) -> Iterator[tuple[int, Part, InputFile]]:
        done, options = 0, self._options
        for number, paths in enumerate(groups):
            for path in paths:
                size = estimate_size(path)
                file = InputFile.of(path, self._files, options, self._note, options.fixed)
                for place, part in enumerate(read_parts(file)):
                    self._group_of.append(number)
                    yield place, part, file
                    if self._progress:
                        self._progress((done + part.share * size) / self._size)
                done += size

    def _parse(self, numbered: tuple[int, Part, InputFile]) -> Table:
        number, part, file = numbered
        table = unwrap_file(
            type_grid(part.read(), file), self._options, self._note, advises=not number
        )
        return self.links.get(table.source, Link()).apply(table, Roles(self._options))

    def _number_rows(self, tables: Iterator[Table]) -> Iterator[tuple[Table, int]]:
        first, roles = 0, Roles(self._options)
        for table in tables:
            fields = table.fields()
            self._fields |= dict.fromkeys([*fields, *list_hidden_fields(table, roles)])
            self._add_to_roll(roll := take_roll(table, roles))
            if table.length:
                self._require_alike(table, "", roll.entities is None, "whether it names entities")
            for name, unit in table.units.items():
                self._require_alike(table, f" {name}", unit, f"the unit of {name!r}")
            yield table, first
            first += table.length

    def _add_to_roll(self, new: Roll) -> None:
        if not ((old := self._rolls.get(new.head.source)) and old.length):
            head = new.head.take(np.arange(min(new.length, ROWS_SAMPLED)))
            self._rolls[head.source] = new._replace(head=head)
        else:
            if old.entities is not None:
                old.entities.update(new.entities or ())
            self._rolls[new.head.source] = old._replace(length=old.length + new.length)

    def _store(self, numbered: tuple[Table, int]) -> tuple[list[Piece], list[Events]]:
        """Returns the part as a piece; and with `--fails-at-end`, each entity's last event."""
        (table, first), options = numbered, self._options
        events = map_tables(
            [table],
            options,
            self._note,
            strict=False,
            needs_time=bool(options.window),
            facts=options.fixed,
            first=first,
        )
        used = np.flatnonzero(np.bincount(events.cell_column, minlength=1)).tolist()
        columns = [events.columns[number] for number in used]
        self._columns.update(dict.fromkeys(events.columns))
        texts = {c.item.partition("=")[0] for c in columns if "=" in c.item and not c.attr}
        for field in texts | {column.item for column in columns if column.attr}:
            self._require_alike(table, field, field in texts, f"whether {field!r} holds numbers")
        pieces = [Piece.store(self._cache, group(events, options))] if len(events) else []
        if not options.fails_at_end:
            return pieces, []
        is_last = np.zeros(len(events), np.bool_)
        is_last[find_last_events(events.entity, events.time)] = True
        bare = Events.from_runs(
            events.entities, events.entity, events.time, events.position, events.is_transaction, []
        )
        return pieces, [bare.take(is_last)]

    def _require_alike(self, table: Table, field: str, kind: object, what: str) -> None:
        if self._kinds.setdefault((table.source, field), kind) != kind:
            raise Uneven(f"the parts of {table.source} differ in {what}")
