"""The keys of the store. Each starts with its shard's number and a letter for its kind."""

import struct
from collections.abc import Collection
from functools import lru_cache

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


@lru_cache(maxsize=1 << 14)  # most entities send again and again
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
    stamps = np.empty((len(time), 2), ">u8")
    stamps[:, 0], stamps[:, 1] = time, keys.position + 1
    heads = [named(shard, HISTORY, entity) for entity in keys.entities]
    pairs = zip(keys.entity.tolist(), stamps.view(f"V{_STAMP}").ravel().tolist(), strict=True)
    return [heads[entity] + stamp for entity, stamp in pairs]


def of_time(shard: int, entity: str, time: float) -> bytes:
    """The key that an entity's history at this time has, or would have."""
    (bits,) = struct.unpack(">Q", struct.pack(">d", time + 0.0))
    ordered = bits ^ ((1 << 64) - 1) if time < 0 else bits | 1 << 63
    return named(shard, HISTORY, entity) + struct.pack(">QQ", ordered, 0)


def to_histories(stored: Collection[bytes]) -> Keys:
    """The keys must be of one shard."""
    heads: dict[bytes, int] = {}
    entity = np.array([heads.setdefault(key[:-_STAMP], len(heads)) for key in stored], np.int32)
    stamps = np.frombuffer(b"".join([key[-_STAMP:] for key in stored]), ">i8").astype(np.int64)
    bits, position = stamps[::2], stamps[1::2]
    time = np.where(bits < 0, bits ^ _SIGN.view(np.int64), ~bits).view(np.float64)
    time[bits == 0] = np.nan
    return Keys([head[5:].decode() for head in heads], entity, time, position - 1)
