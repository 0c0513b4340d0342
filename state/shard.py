"""One shard's state: histories, bitmaps, alert states, the outbox, and their offset."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice, takewhile
from typing import NamedTuple

import msgspec
import numpy as np
from rocksdict import WriteBatch

from qarma.core.alerts.alert_states import AlertState, Outcome, States
from qarma.core.alerts.messages import Near, encode_alert
from qarma.core.base.arrays import Flags, Floats
from qarma.core.base.packing import Format
from qarma.core.events.mapped import Column
from qarma.core.histories.clocks import RECENT, advance_leaders
from qarma.core.histories.table import Histories
from qarma.state import keys
from qarma.state.bitmaps import Bitmaps
from qarma.state.database import Database
from qarma.state.deliveries import Deliveries, DeliveryChange
from qarma.state.records import NEW, Records, absorb
from qarma.state.tails import Tails
from qarma.state.tally import Tally


class Progress(msgspec.Struct):
    offset: int = 0  # the next to read in the shards topic
    events: Tally = msgspec.field(default_factory=Tally)
    rejected: Tally = msgspec.field(default_factory=Tally)
    checkpoint_offset: int = 0  # the last checkpoint has everything before this
    checkpoint_size: int = 0
    written_since: int = 0  # bytes that the topics have grown by since then
    epoch: int = 0  # rises with each rebuild
    journal_end: int = 0  # this worker has seen the state topic up to this offset
    whole: bool = True  # false while the shard is being rebuilt
    # Since version 2:
    leaders: dict[str, float] = {}  # see `advance_leaders`
    too_old: int = 0  # histories that were older than the retention when they came
    forgotten: int = 0  # alert states that have expired


class Letter(msgspec.Struct):
    """What one batch leaves in the outbox: the alerts to send, and the states to journal."""

    alerts: list[tuple[str, bytes]]  # entity and JSON
    states: list[tuple[str, str, AlertState]]  # target, entity and state
    arrived: float = 0.0
    opens_epoch: bool = False  # then the next journal entry is to have all states
    deliveries: list[DeliveryChange] = []  # since version 6


class Merged(NamedTuple):
    histories: Histories  # those that a batch touched, whole
    is_due: Flags  # whose evidence has changed, so that rules are to fire on them


_PROGRESS = Format("shard", b"P", 2, Progress)
_STATE = Format("alert state", b"A", 5, AlertState)
_LETTER = Format("outbox entry", b"O", 6, Letter)
CHECKPOINT_DUE = 1 << 62  # as the bytes written since the last one
_PATIENCE = 256  # deleted keys: passing so many takes about as long as the rest of a look-up


def read_progress(database: Database, number: int) -> Progress:
    stored = database.get(keys.prefix(number, keys.META))
    return Progress() if stored is None else _PROGRESS.unpack(stored)


class Shard:
    """After an error in a `transaction`, memory is ahead of the disk: open the shard anew."""

    def __init__(self, database: Database, number: int, is_evidence: Callable[[Column], bool]):
        self.database, self.number = database, number
        self._is_evidence = is_evidence
        self.progress = read_progress(database, number)
        self.records = Records(database, number)
        self.tails = Tails(database, number, self.records)
        self.bitmaps = Bitmaps(database, number)
        self.deliveries = Deliveries(database, number)
        self.states: States = {}
        for key, packed in database.scan(keys.prefix(number, keys.ALERT)):
            target, entity = keys.split_name(key)
            self.states.setdefault(target, {})[entity.decode()] = _STATE.unpack(packed)
        stored_letters = database.scan(keys.prefix(number, keys.OUTBOX))
        self.outbox = {
            keys.last_number(key): _LETTER.unpack(letter) for key, letter in stored_letters
        }
        self._open, self._takeovers, self._near = (set[tuple[str, str]]() for _ in range(3))
        for target, by_entity in self.states.items():
            for name, state in by_entity.items():
                self._index_state(target, name, state)
        self._evidence = np.zeros(0, np.bool_)
        self.journaled: int | None = None  # the offset of the last journal entry, if all is sent

    def __len__(self) -> int:
        return sum(block.histories for block in self.bitmaps.blocks.values())

    @contextmanager
    def transaction(self) -> Iterator[WriteBatch]:
        """Commit all that is put in the batch, with the shard's progress, or nothing."""
        batch = self.database.batch()
        yield batch
        batch.put(keys.prefix(self.number, keys.META), _PROGRESS.pack(self.progress))
        self.database.write(batch)

    def merge(
        self, news: Histories, batch: WriteBatch, packed: bytes | None = None
    ) -> Callable[[], Merged]:
        """Merge histories, once in a transaction. `packed` is `news` as a segment, if at hand.

        Returns a function that gives the merged histories, since only firing needs them.
        """
        stored_keys = keys.of_histories(self.number, news.keys)
        old, old_blocks = self.records.read(stored_keys)
        merged, changed_cells = absorb(old, self.records.by_row(news, batch))
        blocks, row_of_cell = self.bitmaps.place(old_blocks), merged.row_numbers()
        changed = old_blocks == NEW
        changed[row_of_cell[changed_cells]] = True
        self.records.write(stored_keys, merged, blocks, np.flatnonzero(changed), batch)
        for number in np.unique(blocks[changed]).tolist():
            in_block = changed & (blocks == number)
            new = int((in_block & (old_blocks == NEW)).sum())
            part, segment = (news, packed) if in_block.all() else (news.take(in_block), None)
            self.bitmaps.add(number, part, new, segment, batch)
        self.progress.leaders = advance_leaders(self.progress.leaders, news)

        def read_merged() -> Merged:
            due = np.zeros(len(news), np.bool_)
            due[row_of_cell[changed_cells & self._flag_evidence()[merged.column]]] = True
            whole = self.records.by_column(news.keys, merged) if len(old.column) else news
            return Merged(whole, due)

        return read_merged

    def delete(self, block: int, histories: Histories, gone: Flags, batch: WriteBatch) -> None:
        """`histories` are all that the block has."""
        for key in keys.of_histories(self.number, histories.keys.take(np.flatnonzero(gone))):
            batch.delete(key)
        self.bitmaps.replace(block, histories.take(~gone), batch)

    def _flag_evidence(self) -> np.ndarray:
        if new := self.records.columns[len(self._evidence) :]:
            self._evidence = np.append(self._evidence, list(map(self._is_evidence, new)))
        return self._evidence

    def post(self, outcome: Outcome, arrived: float, batch: WriteBatch) -> None:
        """Store the states that firing changed, and queue them with its alerts."""
        if outcome.changed:
            states = [(t, e, self.states[t][e].copy()) for t, e in sorted(outcome.changed)]
            alerts = [(alert.entity, encode_alert(alert)) for alert in outcome.alerts]
            self.put_states(states, batch)
            self.enqueue(Letter(alerts, states, arrived), batch)

    def put_states(self, states: Iterable[tuple[str, str, AlertState]], batch: WriteBatch) -> None:
        for target, entity, state in states:
            self.states.setdefault(target, {})[entity] = state.copy()
            self._index_state(target, entity, state)
            batch.put(self._make_state_key(target, entity), _STATE.pack(state))

    def _index_state(self, target: str, entity: str, state: AlertState) -> None:
        for index, belongs in (
            (self._open, state.alert),
            (self._takeovers, state.is_takeover),
            (self._near, state.forecast and not state.alert),
        ):
            (index.add if belongs else index.discard)((target, entity))

    def forget_state(self, target: str, entity: str, batch: WriteBatch) -> None:
        del self.states[target][entity]
        self._near.discard((target, entity))
        self.progress.forgotten += 1
        batch.delete(self._make_state_key(target, entity))

    def forget_states(self, batch: WriteBatch) -> None:
        self.states, self._open, self._takeovers, self._near = {}, set(), set(), set()
        prefix = keys.prefix(self.number, keys.ALERT)
        batch.delete_range(prefix, prefix + b"\xff")

    def _make_state_key(self, target: str, entity: str) -> bytes:
        return keys.named(self.number, keys.ALERT, target) + entity.encode()

    def enqueue(self, letter: Letter, batch: WriteBatch) -> None:
        number = max(self.outbox, default=0) + 1
        self.outbox[number] = letter
        batch.put(keys.numbered(self.number, keys.OUTBOX, number), _LETTER.pack(letter))

    def mark_sent(self, letters: Iterable[int], batch: WriteBatch) -> None:
        for number in letters:
            del self.outbox[number]
            batch.delete(keys.numbered(self.number, keys.OUTBOX, number))

    @property
    def open_count(self) -> int:
        return len(self._open)

    @property
    def takeover_count(self) -> int:
        return len(self._takeovers)

    def open_states(self, entity: str | None = None) -> list[AlertState]:
        wanted = self._open if entity is None else self._open & {(t, entity) for t in self.states}
        return [self.states[target][name] for target, name in sorted(wanted)]

    def open_alerts(self, entity: str | None = None) -> list[bytes]:
        return [state.describe_open() for state in self.open_states(entity)]

    def list_near(self) -> list[Near]:
        """The entities that are close to an alert."""
        return [
            Near(**msgspec.structs.asdict(forecast), entity=entity, target=target)
            for target, entity in sorted(self._near)
            if (forecast := self.states[target][entity].forecast)
        ]

    def recent(self, entity: str, limit: int) -> Histories:
        """An entity's histories, the latest first."""
        prefix = keys.named(self.number, keys.HISTORY, entity)
        records = self.database.scan(prefix, backwards=True)
        return self.records.to_table(dict(islice(records, limit)))

    def read_latest(self, entity: str, limit: int) -> Histories | None:
        """Like `recent`, but quick whatever has expired, and None if there is nothing."""
        records = self._scan_near(entity, b"", limit)
        return self.records.to_table(records) if records else None

    def read_past(self, entity: str, time: float) -> Histories | None:
        """An entity's latest histories, and those on both sides of a time, the earliest first."""
        records, at = self._scan_near(entity, b"", RECENT), keys.of_time(self.number, entity, time)
        if not records or max(records) > at:  # a scan gives up on many that have expired
            records |= self._scan_near(entity, at, RECENT)
            records |= self._scan_near(entity, at + b"\0", RECENT, backwards=False)
        return self.records.to_table(dict(sorted(records.items()))) if records else None

    def list_times(self, entity: str, until: float, limit: int) -> Floats:
        """An entity's last times up to this one, ascending."""
        records = self._scan_near(entity, keys.of_time(self.number, entity, until), limit)
        times = keys.to_histories(records).time[::-1]
        return times[~np.isnan(times)]

    def find_blocks(self, entity: str, start: float, end: float) -> set[int]:
        """Those that have the entity's histories from one time up to another."""
        return {Records.block_of(record) for _, record in self.read_between(entity, start, end)}

    def read_between(self, entity: str, start: float, end: float) -> Iterator[tuple[bytes, bytes]]:
        """An entity's records from one time up to another."""
        first, last = (keys.of_time(self.number, entity, time) for time in (start, end))
        records = self.database.scan(keys.named(self.number, keys.HISTORY, entity), start=first)
        return takewhile(lambda pair: pair[0] < last, records)

    def read_before(self, entity: str, time: float) -> dict[bytes, bytes]:
        """An entity's last record before this time, and any at it."""
        return self._scan_near(entity, keys.of_time(self.number, entity, time), 2)

    def _scan_near(
        self, entity: str, start: bytes, limit: int, backwards: bool = True
    ) -> dict[bytes, bytes]:
        prefix = keys.named(self.number, keys.HISTORY, entity)
        found = self.database.scan(prefix, start=start, backwards=backwards, patience=_PATIENCE)
        return dict(islice(found, limit))


def drop_shard(database: Database, number: int) -> None:
    batch = database.batch()
    batch.delete_range(keys.prefix(number), keys.prefix(number + 1))
    database.write(batch)


def discard_shard(database: Database, number: int) -> None:
    """Drop a shard, and mark it as one to rebuild from Kafka."""
    drop_shard(database, number)
    shard = Shard(database, number, bool)
    with shard.transaction():
        shard.progress.whole = False
