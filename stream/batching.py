"""Turns Kafka messages into one packed batch for each shard, and dead letters."""

import base64
import logging
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import orjson

from qarma.core.errors import InputError
from qarma.core.events import Events
from qarma.core.grouping import group
from qarma.core.histories import Histories
from qarma.core.mapping import Mapper
from qarma.core.options import Options
from qarma.core.packing import raw
from qarma.core.segments import fits, pack_segment
from qarma.state.shard import PARTITION_SHIFT
from qarma.stream.clients import MAX_MESSAGE, Outgoing
from qarma.stream.decoding import MAX_EVENTS, decode
from qarma.stream.messages import BATCH, Batch
from qarma.stream.vocabulary import Vocabulary

log = logging.getLogger("qarma")

MAX_PARTITIONS = 1 << (63 - PARTITION_SHIFT)
_OFFSETS = (1 << PARTITION_SHIFT) // MAX_EVENTS
_MOST_QUOTED = 600_000  # bytes of a refused message that its dead letter repeats
_MOST_REJECTED = 50_000  # positions in one batch


def shard_of(entity: str, shards: int) -> int:
    """Part of the stored format: an entity must never change its shard."""
    return zlib.crc32(entity.encode(errors="replace")) % shards


class Batcher:
    def __init__(self, options: Options, shards: int, vocabulary: Vocabulary) -> None:
        self._options, self._shards = options, shards
        self._mapper = Mapper(options, vocabulary.admit)

    def pack(self, messages: list[Any], now: float) -> list[Outgoing]:
        rejected: dict[int, Outgoing] = {}
        add = self._mapper.add
        for message in messages:
            position = _position(message)
            try:
                records = decode(message.value)
            except InputError as error:
                rejected[position] = _dead_letter(message, str(error))
                continue
            for index, record in enumerate(records):
                try:
                    add(record, position + index, message.key)
                except InputError as error:
                    which = (index, record) if len(records) > 1 else None
                    rejected[position + index] = _dead_letter(message, str(error), which)

        events, batches = self._mapper.finish(), []
        shard = np.array([shard_of(name, self._shards) for name in events.entities], np.int32)
        for number in np.unique(shard[events.entity]).tolist():
            for part, packed in self._fitting(events.take(shard[events.entity] == number), now):
                if packed:
                    batches.append(Outgoing("shards", packed, number))
                    continue
                position = int(part.position[0])
                source = next(m for m in messages if 0 <= position - _position(m) < MAX_EVENTS)
                cause = (
                    f"the event's names and values pack to over {MAX_MESSAGE:,} bytes, the limit"
                )
                rejected[position] = _dead_letter(source, cause)
        return [*rejected.values(), *batches, *_counts(sorted(rejected), now)]

    def _fitting(self, events: Events, now: float) -> Iterator[tuple[Events, bytes | None]]:
        """Halve the events until each part fits a message. One event that does not has no bytes."""
        if len(events) == 1 or 8 * len(events.cell_value) < 2 * MAX_MESSAGE:
            histories = group(events, self._options, arrived=now)
            if fits(histories):
                batch = Batch(pack_segment(histories), raw(events.position, "<i8"), b"", now)
                packed = BATCH.pack(batch)
                if len(packed) <= MAX_MESSAGE or len(events) == 1:
                    yield events, packed if len(packed) <= MAX_MESSAGE else None
                    return
        is_early = np.arange(len(events)) < len(events) // 2
        yield from self._fitting(events.take(is_early), now)
        yield from self._fitting(events.take(~is_early), now)


def _position(message: Any) -> int:
    return int(message.partition << PARTITION_SHIFT | message.offset % _OFFSETS * MAX_EVENTS)


def _counts(positions: list[int], now: float) -> Iterable[Outgoing]:
    for first in range(0, len(positions), _MOST_REJECTED):
        rejected = raw(np.array(positions[first : first + _MOST_REJECTED]), "<i8")
        yield Outgoing(
            "shards", BATCH.pack(Batch(pack_segment(Histories.empty()), b"", rejected, now)), 0
        )


def _dead_letter(message: Any, cause: str, part: tuple[int, Any] | None = None) -> Outgoing:
    letter = {
        "version": 1,
        "error": cause.encode(errors="backslashreplace").decode(),
        "topic": message.topic,
        "partition": message.partition,
        "offset": message.offset,
        "key": message.key and message.key[:1000].decode(errors="replace"),
    }
    value = message.value
    if part:
        letter["index"] = part[0]
        try:
            value = orjson.dumps(part[1])
        except TypeError:  # too deep, or too large a number: its position must do
            value = b""
    return Outgoing("dead-letter", orjson.dumps(letter | _quoted(value)))


def _quoted(value: bytes | None) -> dict[str, Any]:
    if value is None:
        return {"value": None}
    kept = value[:_MOST_QUOTED]
    cut = {"truncated": True} if len(kept) < len(value) else {}
    try:
        if len(orjson.dumps(kept.decode())) < MAX_MESSAGE - 50_000:
            return {"value": kept.decode()} | cut
    except UnicodeDecodeError:
        pass
    return {"value_base64": base64.b64encode(kept).decode()} | cut
