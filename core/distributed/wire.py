"""Questions and answers as bytes: between workers, and in the cache."""

from typing import Any, TypeVar

import msgspec

from qarma.core.base.packing import Format, FormatError
from qarma.core.histories.segments import pack_segment, unpack_segment
from qarma.core.histories.table import Histories

Body = TypeVar("Body")

_FORMAT = Format("message of a remine", b"N", 1, msgspec.Raw)
_DTYPES = ("|b1", "|u1", "<i4", "<i8", "<u8", "<f8")


class Parcel:
    """Histories within a message. They are packed only if the message is."""

    def __init__(self, histories: Histories) -> None:
        self.histories = histories


def pack(message: Any) -> bytes:
    return _FORMAT.pack(msgspec.Raw(msgspec.msgpack.encode(message, enc_hook=_encode)))


def unpack(packed: bytes, schema: type[Body]) -> Body:
    try:
        return msgspec.msgpack.decode(_FORMAT.unpack(packed), type=schema, dec_hook=_decode)
    except msgspec.DecodeError as error:
        raise FormatError(f"the {_FORMAT.name} is damaged: {error}") from None


def _encode(value: Any) -> Any:
    if isinstance(value, Parcel):
        return pack_segment(value.histories)
    return value.dtype.str, value.shape, value.tobytes()


def _decode(kind: Any, value: Any) -> Any:
    if kind is Parcel:
        return Parcel(unpack_segment(value))
    dtype, shape, data = value
    _FORMAT.require(dtype in _DTYPES, "an array is of an unknown kind")
    return _FORMAT.array(data, dtype).reshape(shape)
