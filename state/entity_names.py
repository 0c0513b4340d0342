"""The entities that have histories in a shard."""

from collections.abc import Iterator

from qarma.state import keys
from qarma.state.database import Database

_PAST_ALL_TIMES = b"\xff" * 17


def scan_entities(database: Database, shard: int) -> Iterator[str]:
    """It leaps from one entity to the next, so long pasts cost nothing."""
    prefix = start = keys.prefix(shard, keys.HISTORY)
    while found := next(database.scan(prefix, start=start), None):
        name, _ = keys.split_name(found[0])
        yield name
        start = keys.named(shard, keys.HISTORY, name) + _PAST_ALL_TIMES
