"""Turns Kafka messages into one packed batch for each shard, and dead letters."""

import base64
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import chain
from typing import Any

import msgspec
import numpy as np
import orjson

from qarma.core.base.arrays import Ints
from qarma.core.base.errors import InputError
from qarma.core.base.packing import raw
from qarma.core.events.mapped import Events
from qarma.core.events.mapping import Mapper
from qarma.core.events.wrapping.envelopes import Refused
from qarma.core.histories.grouping import find_windowless, group
from qarma.core.histories.options import DataOptions
from qarma.core.histories.segments import fits, pack_segment
from qarma.core.histories.table import Histories
from qarma.state.tally import EVENTS_PER_MESSAGE, find_last_positions, position_of
from qarma.stream.answers.dead_letters import DeadLetter
from qarma.stream.intake.advice import Adviser
from qarma.stream.intake.decoding import MAX_MESSAGE_BYTES
from qarma.stream.intake.reading import Content, MessageReader
from qarma.stream.intake.vocabulary import Vocabulary
from qarma.stream.kafka.messages import BATCH, Batch
from qarma.stream.kafka.sender import Outgoing
from qarma.stream.kafka.topics import MAX_MESSAGE

_MOST_QUOTED = 600_000  # bytes of a refused message that its dead letter repeats
# Fewer messages gain nothing from being mapped together, and one odd message spoils all its run.
_LEAST_TOGETHER, _MAPPED_AT_ONCE = 16, 256
_MOST_READ_AHEAD = MAX_MESSAGE_BYTES // 4  # their records take about ten times as much
_NO_WINDOW = "no time: windows need one, unless a reading has a valid value in a --fixed field"
_REJECTED = -1  # stands for a shard: the rejected events have an order of their own


def shard_of(entity: str, shards: int) -> int:
    """Part of the stored format: an entity must never change its shard."""
    return zlib.crc32(entity.encode(errors="replace")) % shards


class Batcher:
    """Deliver all that it packs, and in that order: each batch names the one before it."""

    def __init__(
        self,
        options: DataOptions,
        shards: int,
        vocabulary: Vocabulary,
        limit: Callable[[str], int] = lambda _: MAX_MESSAGE,
        reader: MessageReader | None = None,
    ) -> None:
        """`limit` gives the most bytes in one message of a topic."""
        self._options, self._shards = options, shards
        self._limit, self.reader = limit, reader or MessageReader(options)
        self.adviser = Adviser(options, self.reader)
        self._mapper = Mapper(
            options,
            vocabulary.admit,
            needs_time=bool(options.window),
            facts=options.fixed,
            exact=options.marked_items(),
        )
        self._sent: defaultdict[int, dict[int, int]] = defaultdict(dict)  # by shard and partition

    def pack(self, messages: list[Any], now: float) -> list[Outgoing]:
        rejected: dict[int, Outgoing] = {}
        for first in range(0, len(messages), _MAPPED_AT_ONCE):
            self._map_run(messages[first : first + _MAPPED_AT_ONCE], rejected)

        events, batches = self._mapper.finish(), []
        self.adviser.look_at(messages, events.entities)
        unusable: dict[int, str] = {}  # the causes, by position
        if (is_windowless := find_windowless(events, self._options)).any():
            unusable = dict.fromkeys(events.position[is_windowless].tolist(), _NO_WINDOW)
            events = events.take(~is_windowless)
        shards = [shard_of(name, self._shards) for name in events.entities]
        shard, used = np.array(shards, np.int32)[events.entity], sorted(set(shards))
        for number in used:
            of_shard = events.take(shard == number) if len(used) > 1 else events
            for part, packed in self._pack_to_fit(number, of_shard, now):
                if packed:
                    batches.append(Outgoing("shards", packed, number))
                else:
                    unusable[int(part.position[0])] = self._describe_size_limit()
        letters = [*rejected.values(), *self._reject_sources(messages, unusable)]
        return [*letters, *batches, *self._pack_rejected(sorted([*rejected, *unusable]), now)]

    def _map_run(self, messages: list[Any], rejected: dict[int, Outgoing]) -> None:
        """Take the quickest way that these messages allow."""
        reader, texts = self.reader, [message.value or b"" for message in messages]
        positions = [position_of(message.partition, message.offset) for message in messages]
        contents = reader.read_each(messages)
        if reader.key_is_entity and len(messages) >= _LEAST_TOGETHER:
            keys, add_together = [message.key for message in messages], self._mapper.add_together
            is_json = reader.is_plain and max(map(len, texts)) <= MAX_MESSAGE_BYTES
            if is_json and add_together(texts, positions, keys):
                return
            if sum(map(len, texts)) <= _MOST_READ_AHEAD:
                shared = reader.find_shared_reader(messages)
                columns = shared.to_columns(messages) if shared else None
                if columns and add_together(columns, positions, keys):
                    return
                records, others = reader.read_singles(messages, shared)
                if len(records) == len(messages) and add_together(records, positions, keys):
                    return
                contents = chain(([record] for record in records), others)
        self._map_each(zip(messages, positions, contents, strict=True), rejected)

    def _map_each(
        self, read: Iterable[tuple[Any, int, Content]], rejected: dict[int, Outgoing]
    ) -> None:
        add, reader, key_is_entity = self._mapper.add, self.reader, self.reader.key_is_entity
        for message, position, records in read:
            if isinstance(records, str):
                rejected[position] = self._dead_letter(message, records)
                continue
            for index, record in enumerate(records):
                try:
                    if type(record) is Refused:
                        record, cause = record
                        raise cause
                    entity = (
                        message.key
                        if key_is_entity
                        else reader.choose_entity(message, record, index)
                    )
                    add(record, position + index, entity)
                except InputError as error:
                    which = (index, record) if len(records) > 1 else None
                    rejected[position + index] = self._dead_letter(message, str(error), which)

    def _pack_to_fit(
        self, shard: int, events: Events, now: float
    ) -> Iterator[tuple[Events, bytes | None]]:
        """Halve the events until each part fits a message. One event that does not has no bytes."""
        packed = None
        if len(events) == 1 or 8 * len(events.cell_value) < 2 * self._limit("shards"):
            histories = group(events, self._options, arrived=now)
            if fits(histories):
                packed = self._pack_batch(shard, histories, events.position, now)
        if packed or len(events) == 1:
            yield events, packed
            return
        is_early = np.arange(len(events)) < len(events) // 2
        yield from self._pack_to_fit(shard, events.take(is_early), now)
        yield from self._pack_to_fit(shard, events.take(~is_early), now)

    def _pack_rejected(self, positions: list[int], now: float) -> Iterator[Outgoing]:
        most = self._limit("shards") // 16
        for first in range(0, len(positions), most):
            part = np.array(positions[first : first + most])
            packed = self._pack_batch(_REJECTED, Histories.empty(), part, now)
            assert packed
            yield Outgoing("shards", packed, 0)

    def _pack_batch(
        self, shard: int, histories: Histories, positions: Ints, now: float
    ) -> bytes | None:
        """Returns nothing if the batch is too large."""
        sent, last = self._sent[shard], find_last_positions(positions)
        listed = raw(positions, "<i8")
        after = {partition: sent[partition] for partition in last.keys() & sent.keys()}
        taken, rejected = (b"", listed) if shard == _REJECTED else (listed, b"")
        packed = BATCH.pack(Batch(pack_segment(histories), taken, rejected, now, after))
        if len(packed) > self._limit("shards"):
            return None
        sent |= last
        return packed

    def _reject_sources(self, messages: list[Any], causes: dict[int, str]) -> Iterator[Outgoing]:
        """One letter for each message that has any of these events, since it is quoted whole."""
        by_message = {at - at % EVENTS_PER_MESSAGE: cause for at, cause in causes.items()}
        for message in messages if causes else ():
            if cause := by_message.get(position_of(message.partition, message.offset)):
                yield self._dead_letter(message, cause)

    def _describe_size_limit(self) -> str:
        limit = self._limit("shards")
        cause = f"the event's names and values pack to over {limit:,} bytes, the limit"
        if limit < MAX_MESSAGE:
            cause += " that the shards topic's max.message.bytes sets"
        return cause

    def _dead_letter(
        self, message: Any, cause: str, part: tuple[int, Any] | None = None
    ) -> Outgoing:
        error = cause.encode(errors="backslashreplace").decode()
        letter = DeadLetter(1, error, message.topic, message.partition, message.offset)
        letter.key = None if message.key is None else message.key[:1000].decode(errors="replace")
        # A compacted topic needs a key. This one is the same for a repeat, and for no other letter.
        value, key = message.value, f"{message.topic}/{message.partition}/{message.offset}"
        if part:
            letter.index, key = part[0], f"{key}/{part[0]}"
            try:
                value = orjson.dumps(part[1])
            except TypeError:  # too deep, or too large a number: its position must do
                value = b""
        room = max(self._limit("dead-letter") - len(msgspec.json.encode(letter)) - 100, 0)
        _add_value(letter, value, room)
        return Outgoing("dead-letter", msgspec.json.encode(letter), key=key.encode())


def _add_value(letter: DeadLetter, value: bytes | None, room: int) -> None:
    if value is None:
        letter.value = None
        return
    kept = value[: min(_MOST_QUOTED, room * 3 // 4)]  # which fits as base64
    if len(kept) < len(value):
        letter.truncated = True
    with suppress(UnicodeDecodeError):
        if len(orjson.dumps(kept.decode())) <= room:
            letter.value = kept.decode()
            return
    letter.value_base64 = base64.b64encode(kept).decode()
