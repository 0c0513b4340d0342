"""The folder's copy of all alerts that were sent, since their topic has no index and is trimmed.

Each alert has a row and its last message under its id. The row stands again under its time, and
under its entity and time, so that listing a month or an entity reads nothing else.
"""

import math
import struct
from collections.abc import Iterator, Mapping, Sequence
from hashlib import blake2b
from typing import NamedTuple

import msgspec
import rocksdict
from msgspec.structs import replace

from qarma.core.alerts.messages import Alert, Reason
from qarma.core.base.packing import Format
from qarma.core.events.times import FIRST_TIMESTAMP, as_time
from qarma.core.governance.corrections import Forgotten
from qarma.core.histories.clocks import is_ahead
from qarma.state.database import Database

# Beyond all shards, as the folder's identity is. A release that does not know them never looks.
_PROGRESS, _BY_ID, _BY_TIME, _BY_ENTITY = (b"\xff\xffalert" + bytes([c]) for c in b"pite")
_ERASED_AT_ONCE = 200


class PastAlert(msgspec.Struct, array_like=True, gc=False):
    id: str
    entity: str
    target: str
    rules: list[str]  # their ids, the most confident first
    opened: float  # the time of the history that opened it, or NaN
    sent: float | None  # when it was sent as firing; None if that message was lost
    first_seen: float  # when its earliest message here was sent
    is_resolved: bool
    resolved: float  # the time of the history that ended it, or NaN
    reason: Reason | None
    is_late: bool

    @property
    def date(self) -> float:
        """Where it stands in the calendar: by its history, if that has a believable timestamp."""
        is_sound = self.opened >= FIRST_TIMESTAMP and not is_ahead(self.opened, self.first_seen)
        return self.opened if is_sound else self.first_seen

    def is_forgotten(self, cut: Forgotten) -> bool:
        is_erased = cut.until is not None and self.opened <= cut.until
        return is_erased or self.first_seen <= cut.arrived or self.reason == "forgotten"


class Archived(msgspec.Struct, array_like=True):
    row: PastAlert
    message: bytes  # the resolved one, if there is one


class Position(NamedTuple):
    """In a partition. The last record is kept to tell a topic that was made anew."""

    next: int = 0
    last: int = -1
    last_sent: float = 0.0


class Gap(NamedTuple):
    """Messages that were sent in this time may have been trimmed before they were read."""

    start: float  # 0 for the time before the archive began
    end: float


class Progress(msgspec.Struct):
    positions: dict[int, Position] = {}  # by partition
    gaps: list[Gap] = []
    complete_until: float = 0.0  # when the whole topic had last been read


class Message(NamedTuple):
    alert: Alert
    packed: bytes
    sent: float


_ROW = Format("past alert", b"Y", 1, PastAlert)
_ARCHIVED = Format("archived alert", b"Z", 1, Archived)
_PROGRESS_FORMAT = Format("position of the archive", b"X", 1, Progress)


class AlertArchive:
    def __init__(self, database: Database) -> None:
        self._database = database

    def read_progress(self) -> Progress:
        stored = self._database.get(_PROGRESS)
        return _PROGRESS_FORMAT.unpack(stored) if stored else Progress()

    def add(
        self, messages: Sequence[Message], progress: Progress, forgotten: Mapping[str, Forgotten]
    ) -> None:
        """In one write. Messages may be repeated, and come in any order."""
        before = {own.alert.id: self.find(own.alert.id) for own in messages}
        after = dict(before)
        for message in messages:
            after[message.alert.id] = _merge(after[message.alert.id], message)
        batch = self._database.batch()
        for old, new in zip(before.values(), after.values(), strict=True):
            assert new
            cut = forgotten.get(new.row.entity)
            # What is left of a forgotten alert may come long after it was erased.
            is_gone = new.row.is_forgotten(cut) if cut else new.row.reason == "forgotten"
            if old and (is_gone or _list_keys(old.row) != _list_keys(new.row)):
                _delete(old.row, batch)
            if not is_gone:
                by_id, *indexed = _list_keys(new.row)
                batch.put(by_id, _ARCHIVED.pack(new))
                for key in indexed:
                    batch.put(key, _ROW.pack(new.row))
        batch.put(_PROGRESS, _PROGRESS_FORMAT.pack(progress))
        self._database.write(batch)

    def erase(self, entity: str, cut: Forgotten) -> Iterator[None]:
        """It often yields, so that other work can go on."""
        batch = self._database.batch()
        for count, row in enumerate(self.read_entity(entity), 1):
            if row.is_forgotten(cut):
                _delete(row, batch)
            if not count % _ERASED_AT_ONCE:
                self._database.write(batch)
                batch = self._database.batch()
                yield
        self._database.write(batch)

    def find(self, alert_id: str) -> Archived | None:
        stored = self._database.get(_BY_ID + _digest(alert_id))
        return _ARCHIVED.unpack(stored) if stored else None

    def read_entity(self, entity: str, before: float = math.inf) -> Iterator[PastAlert]:
        """By their dates, the latest first."""
        prefix = _BY_ENTITY + _digest(entity)
        for _, row in self._database.scan(prefix, start=prefix + _stamp(before), backwards=True):
            yield _ROW.unpack(row)

    def read_period(self, start: float, end: float) -> Iterator[PastAlert]:
        """By their dates, the earliest first. The end is not included."""
        last = _BY_TIME + _stamp(end)
        for key, row in self._database.scan(_BY_TIME, start=_BY_TIME + _stamp(start)):
            if key >= last:
                return
            yield _ROW.unpack(row)


def _merge(known: Archived | None, message: Message) -> Archived:
    alert, packed, sent = message
    is_resolved, time = alert.status == "resolved", as_time(alert.time)
    opened = None if alert.opened is msgspec.UNSET else alert.opened
    ranked = sorted(alert.rules, key=lambda rule: -(rule.confidence or 0))
    row = PastAlert(
        alert.id,
        alert.entity,
        alert.target,
        [rule.id for rule in ranked],
        opened=as_time(opened) if is_resolved else time,
        sent=None if is_resolved else sent,
        first_seen=sent,
        is_resolved=is_resolved,
        resolved=time if is_resolved else math.nan,
        reason=alert.reason,
        is_late=alert.late,
    )
    if known is None:
        return Archived(row, packed)
    rows = known.row, row
    kept = Archived(row, packed) if is_resolved and not known.row.is_resolved else known
    kept_row = replace(
        kept.row,
        # The first release's resolved messages do not say when they opened.
        opened=row.opened if math.isnan(known.row.opened) else known.row.opened,
        sent=min((own.sent for own in rows if own.sent is not None), default=None),
        first_seen=min(own.first_seen for own in rows),
    )
    return Archived(kept_row, kept.message)


def _list_keys(row: PastAlert) -> tuple[bytes, bytes, bytes]:
    name = _digest(row.id)
    place = _stamp(row.date) + name
    return _BY_ID + name, _BY_TIME + place, _BY_ENTITY + _digest(row.entity) + place


def _delete(row: PastAlert, batch: rocksdict.WriteBatch) -> None:
    for key in _list_keys(row):
        batch.delete(key)


def _digest(name: str) -> bytes:
    """Of one length, whatever another program has written to the topic."""
    return blake2b(name.encode(errors="replace"), digest_size=12).digest()


def _stamp(time: float) -> bytes:
    """Floats that are not negative sort as their bytes do."""
    return struct.pack(">d", max(time, 0.0) + 0.0)
