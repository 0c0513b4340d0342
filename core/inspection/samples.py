"""What `inspect` looks at: files, or data in memory. `stream` adds the messages of a topic."""

from collections.abc import Sequence
from typing import Protocol

from qarma.core.base.errors import InputError, Notify
from qarma.core.events.tables import Table
from qarma.core.events.wrapping.envelopes import Record
from qarma.core.files.added_fields import add_file_entity
from qarma.core.files.options import FileOptions
from qarma.core.files.reader import parse_file, unwrap_files
from qarma.core.files.source import InputFile, read_bytes, source_name
from qarma.core.histories.options import DataOptions


class Sample(Protocol):
    """The defaults suit records that come by themselves, and not in messages."""

    has_times: bool = False  # whether each record comes with a time, even if it holds none
    failure_list: str | None = None

    def read_wrapped(self, options: DataOptions, notify: Notify) -> list[Table]:
        """The records as they were written."""

    def unwrap(self, wrapped: list[Table], options: DataOptions, notify: Notify) -> list[Table]:
        """The events in those records."""
        return unwrap_files(wrapped, options, notify)

    def list_message_fields(self) -> list[Record]:
        """What comes with each record, outside it."""
        return []


class FileSample(Sample):
    """The bytes are kept, since standard input can be read only once."""

    def __init__(self, paths: Sequence[str], files: FileOptions) -> None:
        self._contents = [(read_bytes(path), source_name(path)) for path in paths]
        self._files, self.failure_list = files, files.failure_list

    def name_columns(self, names: str) -> None:
        self._files = self._files.with_columns(names)

    def read_wrapped(self, options: DataOptions, notify: Notify) -> list[Table]:
        return [
            parse_file(data, InputFile(name, self._files, options, notify, options.fixed))
            for data, name in self._contents
        ]


class TableSample(Sample):
    """Records, an array or a DataFrame."""

    def __init__(self, table: Table) -> None:
        if not table.length:
            raise InputError(f"there are no events in {table.source}")
        self._table = table

    def read_wrapped(self, options: DataOptions, notify: Notify) -> list[Table]:
        return [add_file_entity(self._table, options)]
