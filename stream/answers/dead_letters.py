"""The messages that the intake has rejected."""

from msgspec import UNSET, DecodeError, Struct, UnsetType, json


class DeadLetter(Struct):
    version: int
    error: str
    topic: str
    partition: int
    offset: int
    key: str | None = None
    index: int | UnsetType = UNSET
    value: str | UnsetType | None = UNSET
    value_base64: str | UnsetType = UNSET
    truncated: bool | UnsetType = UNSET
    sent: str | UnsetType = UNSET  # only in the API


class Rejected(Struct):
    total: int
    rejected: list[DeadLetter]


def read_dead_letter(message: bytes) -> DeadLetter | None:
    """None if it is somebody else's message."""
    try:
        return json.decode(message, type=DeadLetter)
    except (DecodeError, UnicodeError, RecursionError):
        return None
