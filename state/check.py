"""Verifies the bitmaps against the history records, and rebuilds them from those."""

from dataclasses import dataclass, field

import numpy as np

from qarma.core.base.packing import FormatError
from qarma.core.histories.table import Histories
from qarma.state import keys
from qarma.state.database import Database
from qarma.state.limits import MAX_SHARDS
from qarma.state.records import Records
from qarma.state.shard import Shard, discard_shard


@dataclass
class Report:
    shards: int = 0
    histories: int = 0
    findings: list[str] = field(default_factory=list)


def list_stored_shards(database: Database) -> list[int]:
    return [n for n in range(MAX_SHARDS) if database.get(keys.prefix(n, keys.META))]


def check_store(database: Database, rebuild: bool) -> Report:
    """With `rebuild`, a shard whose records are damaged is left for Kafka to restore."""
    report = Report()
    for number in list_stored_shards(database):
        report.shards += 1
        try:
            _check_shard(database, number, report, rebuild)
        except FormatError as error:
            report.findings.append(f"shard {number}: {error}; only Kafka can restore it")
            if rebuild:
                discard_shard(database, number)
    return report


def _check_shard(database: Database, number: int, report: Report, rebuild: bool) -> None:
    by_block: dict[int, list[bytes]] = {}
    for key, record in database.scan(keys.prefix(number, keys.HISTORY)):
        by_block.setdefault(Records.block_of(record), []).append(key)
    shard = Shard(database, number, lambda _: True)
    for block in sorted(by_block.keys() | shard.bitmaps.blocks.keys()):
        wanted = by_block.get(block, [])
        found = zip(wanted, database.get_many(wanted), strict=True)
        expected = shard.records.to_table({key: record or b"" for key, record in found})
        report.histories += len(expected)
        if not _matches(shard, block, expected):
            report.findings.append(f"shard {number}: the bitmaps of block {block} are wrong")
            if rebuild:
                with shard.transaction() as batch:
                    shard.bitmaps.replace(block, expected, batch)


def _matches(shard: Shard, block: int, expected: Histories) -> bool:
    try:
        cached = shard.bitmaps.read(block)
    except FormatError:
        return False
    counted = shard.bitmaps.blocks[block].histories if block in shard.bitmaps.blocks else 0
    # Two tables are equal exactly when merging them adds nothing to either.
    for one, other in ((cached, expected), (expected, cached)):
        alone, both = Histories.concat([one]), Histories.concat([one, other], merge=True)
        if len(both) != counted or not all(map(np.array_equal, alone.cells, both.cells)):
            return False
    return len(cached) == len(expected)
