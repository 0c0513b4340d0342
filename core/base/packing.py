"""The envelope of everything that we store or send: a kind, a version and a checksum.

    "QRM"  kind (1 byte)  version (1 byte)  CRC-32 of the body (4 bytes, little-endian)  body

Bodies are MessagePack, checked against a schema as they are read. Arrays are little-endian.
"""

import struct
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray
from zlib_ng.zlib_ng import crc32

from qarma.core.base.arrays import Ints
from qarma.core.base.errors import InputError

Body = TypeVar("Body")
_HEAD = struct.Struct("<3scBI")


class FormatError(InputError):
    """Stored or received bytes that cannot be read."""


class NewerFormatError(FormatError):
    """Bytes in a format version that this release does not know."""


@dataclass(frozen=True)
class Format(Generic[Body]):
    """Writes `version`, and reads all up to it: a field that a version adds has a default."""

    name: str
    kind: bytes
    version: int
    schema: type[Body]

    def pack(self, body: Body) -> bytes:
        packed = msgspec.msgpack.encode(body)
        return _HEAD.pack(b"QRM", self.kind, self.version, crc32(packed)) + packed

    def matches(self, packed: bytes) -> bool:
        return packed[:4] == b"QRM" + self.kind

    def unpack(self, packed: bytes) -> Body:
        if len(packed) < _HEAD.size or not self.matches(packed):
            raise FormatError(f"this is not a qarma {self.name}")
        _, _, version, checksum = _HEAD.unpack_from(packed)
        if not 1 <= version <= self.version:
            raise NewerFormatError(
                f"this {self.name} has format version {version}, and this qarma reads up to "
                f"version {self.version}; use the release that wrote it, or a later one"
            )
        body = memoryview(packed)[_HEAD.size :]
        self.require(crc32(body) == checksum, "its checksum is wrong")
        try:
            return msgspec.msgpack.decode(body, type=self.schema)
        except (msgspec.DecodeError, ValueError, RecursionError) as error:
            raise FormatError(f"the {self.name} is damaged: {error}") from None

    def require(self, holds: Any, otherwise: str) -> None:
        if not holds:
            raise FormatError(f"the {self.name} is damaged: {otherwise}")

    def array(self, packed: bytes, dtype: str, length: int | None = None) -> NDArray[Any]:
        """Read an array, as a copy that kernels can take."""
        size = np.dtype(dtype).itemsize
        self.require(len(packed) % size == 0, "an array is cut short")
        has_length = length is None or len(packed) == length * size
        self.require(has_length, "an array has the wrong length")
        return np.frombuffer(packed, dtype).copy()

    def indices(self, packed: bytes, limit: int, length: int | None = None) -> Ints:
        """Read 32-bit indices, and make sure that they are safe to use below `limit`."""
        indices: Ints = self.array(packed, "<i4", length)
        inside = not len(indices) or 0 <= indices.min() <= indices.max() < limit
        self.require(inside, "an index is out of range")
        return indices


def raw(array: NDArray[Any], dtype: str) -> bytes:
    return np.asarray(array, dtype).tobytes()
