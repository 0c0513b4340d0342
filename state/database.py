"""The RocksDB folder: its lock, its identity, and its errors in plain words."""

import fcntl
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import IO, cast

import msgspec
import rocksdict

from qarma.core.base.errors import InputError, QarmaError
from qarma.core.base.packing import Format, NewerFormatError

_IDENTITY_KEY = b"\xff\xffidentity"
_MB = 1 << 20


class StorageError(QarmaError):
    """The disk refused a write, or gave back something other than what was written."""


class Identity(msgspec.Struct):
    worker: str
    service: str | None = None  # set when the folder first meets its Kafka topics
    lost: int = 0  # messages that aged out of a topic before this worker read them


# This format's version is the whole store's.
_IDENTITY = Format("data folder", b"D", 7, Identity)


def lock_folder(folder: Path) -> IO[bytes]:
    """Claim the folder until the returned file is closed, or the process ends."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / "lock").open("ab")
    except OSError as error:
        raise InputError(f"cannot use {folder} as the data folder: {error.strerror}") from None
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        lock.close()
        raise InputError(
            f"the data folder {folder} is in use by another qarma process; stop that one, or give "
            "this one its own --data-dir"
        ) from None
    return lock


class Database:
    """Keys and values are bytes; nothing is pickled."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._lock = lock_folder(folder)
        try:
            with self._explain_errors("open"):
                self._db = rocksdict.Rdict(str(folder / "store"), _tune_rocksdb())
        except StorageError:
            self._lock.close()
            raise
        try:
            self.identity = self._read_identity()
        except QarmaError:
            self.close()
            raise

    def _read_identity(self) -> Identity:
        stored = self.get(_IDENTITY_KEY)
        if stored is None:
            self.identity = Identity(uuid.uuid4().hex)
            self.save_identity()
            return self.identity
        try:
            return _IDENTITY.unpack(stored)
        except NewerFormatError as error:
            raise InputError(f"{self.folder}: {error}") from None

    def save_identity(self) -> None:
        batch = self.batch()
        batch.put(_IDENTITY_KEY, _IDENTITY.pack(self.identity))
        self.write(batch)

    def close(self) -> None:
        # Closing only repeats the error of a write that has failed, and been reported.
        with suppress(StorageError), self._explain_errors("close"):
            self._db.close()
        self._lock.close()

    def batch(self) -> rocksdict.WriteBatch:
        return rocksdict.WriteBatch(raw_mode=True)

    def write(self, batch: rocksdict.WriteBatch) -> None:
        """All or nothing. Not synced: what a power cut takes is read again from Kafka."""
        with self._explain_errors("write to"):
            self._db.write(batch)

    def get(self, key: bytes) -> bytes | None:
        return self.get_many([key])[0]

    def get_many(self, keys: list[bytes]) -> list[bytes | None]:
        with self._explain_errors("read"):
            return cast(
                list[bytes | None], self._db.get(cast(list[str | int | float | bytes], keys))
            )

    def scan(
        self, prefix: bytes, *, start: bytes = b"", backwards: bool = False, patience: int = 0
    ) -> Iterator[tuple[bytes, bytes]]:
        """With `patience`, it also ends after so many deleted keys in a row.

        RocksDB steps over deleted keys one by one, even beyond the prefix, since rocksdict's
        iterators do not keep to bounds. After a great expiry, each look-up would pass them all.
        """
        with self._explain_errors("read"):
            cursor = self._db.iter(_limit_skipping(patience))
            if backwards:
                cursor.seek_for_prev(start or prefix + b"\xff" * 32)
            else:
                cursor.seek(start or prefix)
            while cursor.valid() and (key := cursor.key()).startswith(prefix):
                yield key, cursor.value()
                cursor.prev() if backwards else cursor.next()
            try:
                cursor.status()
            except Exception as error:
                if not (patience and "incomplete" in str(error).lower()):
                    raise

    def size(self) -> int:
        names = ("total-sst-files-size", "total-blob-file-size", "cur-size-all-mem-tables")
        return sum(self._db.property_int_value(f"rocksdb.{name}") or 0 for name in names)

    @contextmanager
    def _explain_errors(self, action: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if type(error) is not Exception:  # rocksdict raises nothing more specific
                raise
            advice = "make room on the disk and start again; nothing has been lost"
            if "Corruption" in str(error):
                advice = f"move {self.folder / 'store'} aside, and it is rebuilt from Kafka"
            raise StorageError(f"cannot {action} {self.folder}: {error}; {advice}") from None


@cache
def _limit_skipping(most: int) -> rocksdict.ReadOptions:
    options = rocksdict.ReadOptions()
    options.set_max_skippable_internal_keys(most)  # 0 is no limit
    return options


def _tune_rocksdb() -> rocksdict.Options:
    options = rocksdict.Options(raw_mode=True)
    options.create_if_missing(True)
    options.set_write_buffer_size(48 * _MB)
    options.set_max_write_buffer_number(3)
    options.set_compression_type(rocksdict.DBCompressionType.lz4())
    # By default RocksDB's own log, its manifest and its open files grow without a useful bound.
    options.set_keep_log_file_num(3)
    options.set_max_log_file_size(8 * _MB)
    options.set_max_manifest_file_size(64 * _MB)
    options.set_max_open_files(512)
    # Segments are large: kept in blob files, they are not copied at each compaction.
    options.set_enable_blob_files(True)
    options.set_min_blob_size(32 * 1024)
    options.set_enable_blob_gc(True)
    # Most histories that are looked up are new, and filters answer for those.
    options.set_memtable_prefix_bloom_ratio(0.05)
    options.set_memtable_whole_key_filtering(True)
    tables = rocksdict.BlockBasedOptions()
    tables.set_bloom_filter(10, False)
    tables.set_block_size(16 * 1024)
    tables.set_block_cache(rocksdict.Cache(64 * _MB))
    options.set_block_based_table_factory(tables)
    return options
