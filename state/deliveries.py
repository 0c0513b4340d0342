"""How far each destination has come in the alerts topic, and what it has been told.

The first shard holds this, so it is journaled, moved and rebuilt as alert states are. That takes
no topic or right of its own, and does not expire as a consumer group's offsets do.
"""

import msgspec
from rocksdict import WriteBatch

from qarma.core.base.packing import Format
from qarma.state import keys
from qarma.state.database import Database


class SetAside(msgspec.Struct):
    time: float
    what: str  # such as "alert c01d5e7a90b2f644 of pump-7"
    cause: str


class Ledger(msgspec.Struct):
    """One destination's position and counts. Its address is a secret, so there are only hashes."""

    address: bytes
    host: bytes
    read_to: dict[int, int]  # by partition: the next offset
    unfinished: dict[int, bytes] = {}  # by partition: a bitmap of earlier offsets that still wait
    delivered: int = 0
    skipped: int = 0  # alerts whose readings were old
    last_skipped: float = 0.0
    lost: int = 0  # messages that aged out of the topic
    last_lost: float = 0.0
    set_aside: int = 0
    latest_set_aside: list[SetAside] = []
    not_before: float = 0.0  # as `Retry-After` asked
    missing_since: float = 0.0  # once the settings no longer name it


class DeliveryChange(msgspec.Struct):
    destination: str
    ledger: Ledger | None  # None drops the destination, with all its marks
    marks: dict[str, float | None] = {}  # None drops one


_LEDGER = Format("delivery ledger", b"E", 1, Ledger)
_MARK = Format("delivery mark", b"I", 1, float)


class Deliveries:
    """By destination. A mark is a time that is kept for an open alert, or for a warning."""

    def __init__(self, database: Database, number: int) -> None:
        self._number = number
        self.ledgers: dict[str, Ledger] = {}
        self.marks: dict[str, dict[str, float]] = {}
        for key, packed in database.scan(keys.prefix(number, keys.DELIVERY)):
            destination, mark = keys.split_name(key)
            marks = self.marks.setdefault(destination, {})
            if mark:
                marks[mark.decode()] = _MARK.unpack(packed)
            else:
                self.ledgers[destination] = _LEDGER.unpack(packed)

    def apply(self, change: DeliveryChange, batch: WriteBatch) -> None:
        key = keys.named(self._number, keys.DELIVERY, change.destination)
        if change.ledger is None:
            self.ledgers.pop(change.destination, None)
            self.marks.pop(change.destination, None)
            batch.delete_range(key, key + b"\xff")
            return
        self.ledgers[change.destination] = change.ledger
        batch.put(key, _LEDGER.pack(change.ledger))
        marks = self.marks.setdefault(change.destination, {})
        for mark, time in change.marks.items():
            if time is None:
                marks.pop(mark, None)
                batch.delete(key + mark.encode())
            else:
                marks[mark] = time
                batch.put(key + mark.encode(), _MARK.pack(time))

    def forget_all(self, batch: WriteBatch) -> None:
        for destination in list(self.ledgers):
            self.apply(DeliveryChange(destination, None), batch)

    def list_all(self) -> list[DeliveryChange]:
        return [
            DeliveryChange(destination, ledger, dict(self.marks[destination]))
            for destination, ledger in self.ledgers.items()
        ]
