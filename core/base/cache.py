"""A folder of results that can be worked out again, each under a digest of what it came from."""

import errno
import os
import shutil
import struct
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from hashlib import blake2b
from itertools import accumulate
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from crc32c import crc32c

from qarma.core.base.errors import QarmaError

# Raise this when anything that is cached changes its layout or its meaning. That includes what
# screening notes, and the value of any derived item.
_VERSION = b"2"
_COUNT, _ENTRY = struct.Struct("<I"), struct.Struct("<QI")
_OUT_OF_RESOURCES = (errno.EMFILE, errno.ENFILE, errno.ENOMEM)

Blob = bytes | np.ndarray


class CacheError(QarmaError):
    """An entry is missing or damaged. Clear the cache, and do the work again."""


class CacheUnwritable(QarmaError):
    """The folder takes no files, so doing the work again would not help."""


def make_key(*parts: Any) -> str:
    return blake2b(msgspec.msgpack.encode(parts), digest_size=16, person=_VERSION).hexdigest()


class Cache:
    """An entry is a file of blobs, each with a checksum, so that any can be read alone."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._used = folder, set[str]()
        with self._explain_write_errors():
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()  # or a damaged entry could not be replaced

    def has(self, key: str) -> bool:
        self._used.add(key)
        return os.access(self.folder / key, os.R_OK)

    def write(self, key: str | None, blobs: Sequence[Blob]) -> str:
        """Without a key, the content makes one. Returns the key."""
        views = [b if isinstance(b, bytes) else np.ravel(b).view(np.uint8).data for b in blobs]
        index = _COUNT.pack(len(views)) + b"".join(_ENTRY.pack(len(v), crc32c(v)) for v in views)
        if key is None:
            key = make_key(index)
            if self.has(key):
                return key
        self._used.add(key)
        partial = self.folder / f"{uuid.uuid4().hex}.part"
        try:
            with self._explain_write_errors():
                with partial.open("wb") as file:
                    file.writelines([index, *views])
                partial.replace(self.folder / key)
        finally:
            with suppress(OSError):
                partial.unlink()
        return key

    def read(self, key: str, wanted: Iterable[int] | None = None) -> list[np.ndarray]:
        """The chosen blobs, or all, as arrays of bytes that may be changed."""
        self._used.add(key)
        try:
            with (self.folder / key).open("rb", buffering=0) as file:
                (count,) = _COUNT.unpack(file.read(_COUNT.size))
                size = os.fstat(file.fileno()).st_size
                entries = list(_ENTRY.iter_unpack(file.read(min(count * _ENTRY.size, size))))
                starts = list(accumulate((entry[0] for entry in entries), initial=file.tell()))
                if starts[-1] != size:
                    raise ValueError("its length is wrong")
                return [
                    _read_blob(file.fileno(), starts[number], *entries[number])
                    for number in (range(count) if wanted is None else wanted)
                ]
        except (OSError, ValueError, struct.error) as error:
            cause = error.strerror if isinstance(error, OSError) else error
            is_lost = not isinstance(error, OSError) or error.errno not in _OUT_OF_RESOURCES
            kind = CacheError if is_lost else QarmaError
            raise kind(f"cannot read {key} in the cache folder {self.folder}: {cause}") from None

    def remember(self, key: str, work_out: Callable[[], bytes]) -> bytes:
        if self.has(key):
            return self.read(key)[0].tobytes()
        self.write(key, [result := work_out()])
        return result

    def sweep(self) -> None:
        """Delete every entry that has not been asked for since this cache was opened."""
        self.discard(lambda path: path.name not in self._used)

    def discard(self, is_unwanted: Callable[[Path], bool]) -> None:
        _delete_within(self.folder, is_unwanted)

    def remove(self) -> None:
        remove_cache(self.folder)

    @contextmanager
    def open_scratch(self) -> Iterator["Cache"]:
        """A cache within this one, which goes at the end."""
        scratch = Cache(self.folder / uuid.uuid4().hex)
        try:
            yield scratch
        finally:
            scratch.remove()

    @contextmanager
    def _explain_write_errors(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            raise CacheError(f"the cache in {self.folder} was cleared meanwhile") from None
        except OSError as error:
            cause = "it is not a folder" if error.errno == errno.EEXIST else error.strerror
            raise CacheUnwritable(
                f"cannot write to the cache folder {self.folder}: {cause}"
            ) from None


def remove_cache(folder: Path) -> None:
    _delete_within(folder, lambda _: True)
    with suppress(OSError):  # it may be a link, or a mount point
        folder.rmdir()


@contextmanager
def scratch_cache() -> Iterator[Cache]:
    with tempfile.TemporaryDirectory(prefix="qarma-") as folder:
        yield Cache(Path(folder))


def _delete_within(folder: Path, is_unwanted: Callable[[Path], bool]) -> None:
    """As far as it can. Tidying up is no reason for any work to fail."""
    with suppress(OSError):
        for path in filter(is_unwanted, folder.iterdir()):
            with suppress(OSError):
                shutil.rmtree(path) if path.is_dir() else path.unlink()


def _read_blob(descriptor: int, start: int, length: int, checksum: int) -> np.ndarray:
    blob = np.empty(length, np.uint8)
    if os.preadv(descriptor, [blob.data], start) != length or crc32c(blob.data) != checksum:
        raise ValueError("its checksum is wrong")
    return blob
