"""What `inspect` looks at: files, or data in memory. `stream` adds the messages of a topic."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

from qarma.core.base.errors import InputError, Notify
from qarma.core.events.mapped import Events
from qarma.core.events.table_mapping import map_tables
from qarma.core.events.tables import Table
from qarma.core.events.wrapping.envelopes import Record
from qarma.core.files.added_fields import add_file_entity
from qarma.core.files.excerpts import Excerpt, can_excerpt, glimpse
from qarma.core.files.options import FileOptions
from qarma.core.files.parts import estimate_size
from qarma.core.files.reader import parse_file, unwrap_files
from qarma.core.files.source import InputFile, read_bytes, source_name
from qarma.core.histories.options import DataOptions
from qarma.core.inspection.choices import Choice
from qarma.core.inspection.large_files import Excerpts, excerpt

LARGE_BYTES = 64 << 20  # of text, which would take about 0.6 GB when read
_GLIMPSE_BYTES = 6 << 20


class Sample(Protocol):
    """The defaults suit records that come by themselves, and not in messages."""

    has_times: bool = False  # whether each record comes with a time, even if it holds none
    failure_list: str | None = None

    def read_wrapped(self, options: DataOptions, notify: Notify) -> list[Table]:
        """The records as they were written."""

    def unwrap(self, wrapped: list[Table], options: DataOptions, notify: Notify) -> list[Table]:
        """The events in those records."""
        return unwrap_files(wrapped, options, notify)

    def adopt(self, choices: Iterable[Choice]) -> bool:
        """Whether any of them changes how the records are read."""
        return False

    def list_message_fields(self) -> list[Record]:
        """What comes with each record, outside it."""
        return []


class FileSample(Sample):
    """The bytes are kept, since standard input can be read only once."""

    def __init__(self, paths: Sequence[str], files: FileOptions) -> None:
        self.files, self.failure_list = files, files.failure_list
        self.excerpts = [(source_name(path), Excerpt(read_bytes(path))) for path in paths]

    def adopt(self, choices: Iterable[Choice]) -> bool:
        before = self.files
        for choice in choices:
            own: Any = [*self.files.for_file, *choice.list_names("for_file")]
            self.files = replace(self.files, for_file=own)
            for names in choice.list_names("columns"):
                self.files = self.files.with_columns(names)
        return self.files != before

    def read_wrapped(self, options: DataOptions, notify: Notify) -> list[Table]:
        return [
            parse_file(data, replace(self.open(name, options, notify), lines=lines))
            for name, (data, lines) in self.excerpts
        ]

    def open(self, name: str, options: DataOptions, notify: Notify) -> InputFile:
        return InputFile.of(name, self.files, options, notify, options.fixed)


class LargeFileSample(FileSample):
    """It holds glimpses of the large files, until `narrow` puts excerpts in their place."""

    def __init__(self, paths: Sequence[str], large: Mapping[str, int], files: FileOptions) -> None:
        super().__init__([path for path in paths if path not in large], files)
        self._large, small = large, dict(self.excerpts)
        self.excerpts = [(name, small.get(name, Excerpt(b""))) for name in map(source_name, paths)]

    def glimpse(self, *, only_head: bool) -> None:
        share = _GLIMPSE_BYTES / sum(self._large.values())
        self._replace(
            {
                name: glimpse(
                    self.open(name, DataOptions(), hush), share, size, only_head=only_head
                )
                for name, size in self._large.items()
            }
        )

    def narrow(
        self, tables: Sequence[Table], options: DataOptions, progress: Callable[[float], None]
    ) -> Excerpts:
        """`tables` are those of the glimpses, and of the small files."""
        small = [add_file_entity(t, options) for t in tables if t.source not in self._large]
        logged = Events.concat(
            [map_tables([t], options, hush, strict=False) for t in small or [Table("", 0)]]
        )
        found = excerpt([self.open(name, options, hush) for name in self._large], logged, progress)
        self._replace(found.by_file)
        return found

    def _replace(self, by_file: Mapping[str, Excerpt]) -> None:
        self.excerpts = [(name, by_file.get(name, own)) for name, own in self.excerpts]


def sample_files(paths: Sequence[str], files: FileOptions) -> FileSample:
    """A file that is small beside the others may be a log, and is read whole."""
    sizes = {path: estimate_size(path) for path in paths}
    least = min(max(sizes.values(), default=0) // 10, _GLIMPSE_BYTES // 2)
    large = {
        path: size
        for path, size in sizes.items()
        if sum(sizes.values()) > LARGE_BYTES and size > least
        if can_excerpt(InputFile.of(path, files, DataOptions(), hush))
    }
    return LargeFileSample(paths, large, files) if large else FileSample(paths, files)


def hush(_: object) -> None:
    """The notices come when the excerpts are read."""


class TableSample(Sample):
    """Records, an array or a DataFrame."""

    def __init__(self, table: Table) -> None:
        if not table.length:
            raise InputError(f"there are no events in {table.source}")
        self._table = table

    def read_wrapped(self, options: DataOptions, notify: Notify) -> list[Table]:
        return [add_file_entity(self._table, options)]
