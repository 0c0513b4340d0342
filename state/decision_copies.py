"""The folder's copy of the decisions, for the day when their topic has lost them."""

from collections.abc import Sequence

from qarma.core.governance.decisions import Decision
from qarma.state.database import Database

_PREFIX = b"\xff\xffdecision"  # beyond all shards, as the folder's identity is


def read_copies(database: Database) -> list[Decision]:
    return [Decision.unpack(packed) for _, packed in database.scan(_PREFIX)]


def write_copies(database: Database, decisions: Sequence[Decision], first: int = 0) -> None:
    """`first` is the place of the first of these among all decisions."""
    batch = database.batch()
    for place, decision in enumerate(decisions, first):
        batch.put(_PREFIX + place.to_bytes(8), decision.pack())
    database.write(batch)
