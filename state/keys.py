"""The keys of the store. Each starts with its shard's number and a letter for its kind."""

import struct
from collections.abc import Iterable

import numpy as np

from qarma.core.histories.table import Keys

META, COLUMN, HISTORY, BLOCK, SEGMENT, ALERT, OUTBOX, DELIVERY = (bytes([c]) for c in b"mchbsaod")
_STAMP = 16
_SIGN = np.uint64(1 << 63)


def prefix(shard: int, kind: bytes = b"") -> bytes:
    return struct.pack(">H", shard) + kind


def numbered(shard: int, kind: bytes, *numbers: int) -> bytes:
    return prefix(shard, kind) + struct.pack(f">{len(numbers)}Q", *numbers)


def last_number(key: bytes) -> int:
    return int.from_bytes(key[-8:])


def named(shard: int, kind: bytes, name: str) -> bytes:
    """With its length first, so that no name's keys lie among another's."""
    encoded = name.encode()
    return prefix(shard, kind) + len(encoded).to_bytes(2) + encoded


def split_name(key: bytes) -> tuple[str, bytes]:
    end = 5 + int.from_bytes(key[3:5])
    return key[5:end].decode(), key[end:]


def of_histories(shard: int, keys: Keys) -> list[bytes]:
    """An entity's histories sort by time, then by position; those without a time come first."""
    bits = (keys.time + 0.0).view(np.uint64)
    time = np.where(np.isnan(keys.time), 0, np.where(bits & _SIGN, ~bits, bits | _SIGN))
    stamps = np.stack([time, (keys.position + 1).astype(np.uint64)], axis=1).astype(">u8")
    heads = [named(shard, HISTORY, entity) for entity in keys.entities]
    pairs = zip(keys.entity.tolist(), stamps.view(f"V{_STAMP}").ravel().tolist(), strict=True)
    return [heads[entity] + stamp for entity, stamp in pairs]


def of_time(shard: int, entity: str, time: float) -> bytes:
    """The key that an entity's history at this time has, or would have."""
    (bits,) = struct.unpack(">Q", struct.pack(">d", time + 0.0))
    ordered = bits ^ ((1 << 64) - 1) if time < 0 else bits | 1 << 63
    return named(shard, HISTORY, entity) + struct.pack(">QQ", ordered, 0)


def to_histories(stored: Iterable[bytes]) -> Keys:
    entities: dict[str, int] = {}
    parts = [split_name(key) for key in stored]
    entity = np.array([entities.setdefault(name, len(entities)) for name, _ in parts], np.int32)
    stamps = np.frombuffer(b"".join(stamp for _, stamp in parts), ">u8").astype(np.uint64)
    bits, position = stamps[::2], stamps[1::2]
    time = np.where(bits & _SIGN, bits ^ _SIGN, ~bits).view(np.float64)
    time[bits == 0] = np.nan
    return Keys(list(entities), entity, time, position.astype(np.int64) - 1)
