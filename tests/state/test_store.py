"""The store against plain dictionaries."""

import math
import shutil
import tempfile
from contextlib import closing, suppress
from pathlib import Path
from unittest.mock import patch

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule

from qarma.core import InputError
from qarma.core.base.option_sets import duration
from qarma.core.histories.loading import make_histories
from qarma.core.histories.table import Histories
from qarma.core.options import Options
from qarma.state import bitmaps, keys
from qarma.state.check import check_store
from qarma.state.database import Database
from qarma.state.retention import Expiry
from qarma.state.shard import Shard
from qarma.state.snapshot import packed_blocks, unpack_block
from tests.support.tables import as_dictionaries

DAY, START = 86400, 1_700_006_400
EVENTS = st.builds(
    lambda entity, day, values: {"entity": entity, "time": START + day * DAY, **values},
    st.sampled_from(["a", "ab", "é\0", "7"]),
    st.integers(0, 12),
    st.dictionaries(st.sampled_from("wxyz"), st.sampled_from([-2.5, 0.0, 1.0, 1e300])),
)


def merge(shard, events):
    with shard.transaction() as batch:
        changed = shard.merge(make_histories(events, Options(), None, print), batch)
        shard.progress.offset += 1
    histories, is_due = changed()
    return histories.take(is_due)


def expire_older(shard, retain, fleet_time=-math.inf):
    return Expiry(shard, duration(retain), Options()).expire(fleet_time, 2e9)


def cached(shard):
    return as_dictionaries(Histories.concat(map(unpack_block, packed_blocks(shard))))


class StoreMachine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.patches = pytest.MonkeyPatch()
        self.patches.setattr(bitmaps, "BLOCK_HISTORIES", 5)
        self.patches.setattr(bitmaps, "_MOST_SEGMENTS", 3)
        self.patches.setattr(bitmaps, "_MOST_LOOSE", 0)
        self.folder, self.expected, self.offset = Path(tempfile.mkdtemp()), {}, 0
        self.open()

    def open(self):
        self.database = Database(self.folder)
        self.shard = Shard(self.database, 3, lambda _: True)

    def teardown(self):
        self.database.close()
        shutil.rmtree(self.folder)
        self.patches.undo()

    @rule(events=st.lists(EVENTS, min_size=1, max_size=12))
    def ingest(self, events):
        before = {key: dict(cells) for key, cells in self.expected.items()}
        for event in events:
            cells = self.expected.setdefault((event["entity"], event["time"], -1), {})
            for name in event.keys() & set("wxyz"):
                low, high = cells.get((name, "value", None), (event[name],) * 2)
                cells[name, "value", None] = min(low, event[name]), max(high, event[name])
        changed = {
            key: cells for key, cells in self.expected.items() if cells != before.get(key, {})
        }
        assert as_dictionaries(merge(self.shard, events)) == changed
        self.offset += 1

    @rule(events=st.lists(EVENTS, min_size=1, max_size=5))
    def crash_before_the_commit(self, events):
        with suppress(KeyboardInterrupt), self.shard.transaction() as batch:
            self.shard.merge(make_histories(events, Options(), None, print), batch)
            self.shard.progress.offset += 1
            raise KeyboardInterrupt
        self.restart()

    @rule()
    def restart(self):
        self.database.close()
        self.open()

    @rule(day=st.integers(0, 14))
    def retain_six_days(self, day):
        now = max([START + day * DAY, *self.shard.progress.leaders.values()])
        list(expire_older(self.shard, "6d", now))
        self.expected = {key: own for key, own in self.expected.items() if key[1] >= now - 6 * DAY}

    @rule(which=st.integers(0, 100))
    def damage_and_rebuild_a_bitmap(self, which):
        if segments := list(self.database.scan(keys.prefix(3, keys.SEGMENT))):
            key, value = segments[which % len(segments)]
            batch = self.database.batch()
            batch.put(key, value[: which % len(value)]) if which % 2 else batch.delete(key)
            self.database.write(batch)
            assert len(check_store(self.database, rebuild=True).findings) == 1
            self.restart()

    @invariant()
    def equals_the_dictionaries(self):
        assert cached(self.shard) == self.expected
        recent = Histories.concat(
            self.shard.recent(e, 99) for e in {key[0] for key in self.expected}
        )
        assert as_dictionaries(recent) == self.expected
        assert (len(self.shard), self.shard.progress.offset) == (len(self.expected), self.offset)

    @rule()
    def check_finds_nothing(self):
        assert check_store(self.database, rebuild=False).findings == []


TestStore = StoreMachine.TestCase
TestStore.settings = settings(
    max_examples=30, stateful_step_count=25, deadline=None, derandomize=True
)


@pytest.fixture
def shard(tmp_path):
    with closing(Database(tmp_path)) as database:
        yield Shard(database, 0, lambda _: True)


def test_a_trickle_is_merged_a_few_batches_at_a_time_and_leaves_no_segment_behind(shard):
    events = [{"entity": f"m{n % 7}", "time": n // 14, f"s{n % 2}": n} for n in range(200)]
    with patch.object(Histories, "concat", wraps=Histories.concat) as concat:
        for event in events:
            merge(shard, [event])
    merged = [sum(map(len, call.args[0])) for call in concat.call_args_list]
    assert 0 < max(merged) <= 20
    stored = list(shard.database.scan(keys.prefix(shard.number, keys.SEGMENT)))
    assert len(stored) == shard.bitmaps.blocks[0].segments < 30
    assert cached(shard) == as_dictionaries(make_histories(events, Options(), None, print))
    assert not check_store(shard.database, rebuild=False).findings


def test_shards_fill_their_blocks_at_different_times(shard):
    events = [{"entity": "a", "time": n, "x": n} for n in range(4100)]
    shards = [shard, Shard(shard.database, 3, lambda _: True)]
    for own in shards:
        merge(own, events[:4000])
        merge(own, events[4000:])
    sizes = [[block.histories for block in own.bitmaps.blocks.values()] for own in shards]
    assert sizes == [[4096, 4], [3904, 196]] and cached(shards[0]) == cached(shards[1])


def test_check_notices_bitmaps_that_are_sound_but_wrong(shard):
    merge(shard, [{"entity": "a", "time": 1, "x": 1}])
    other = make_histories([{"entity": "a", "time": 1, "x": 2}], Options(), None, print)
    with shard.transaction() as batch:
        shard.bitmaps.replace(0, other, batch)
    assert check_store(shard.database, rebuild=False).findings


def test_cycles_age_by_their_own_entity_and_not_by_one_leap(shard):
    cycles = {"old": range(100), "young": range(5), "leaps": [*range(5), 10**6]}
    merge(shard, [{"entity": name, "time": t, "x": 1} for name, own in cycles.items() for t in own])
    list(expire_older(shard, "20"))
    assert {name: len(shard.recent(name, 999)) for name in cycles} == {
        "old": 21,
        "young": 5,
        "leaps": 6,
    }


def test_a_folder_of_a_later_format_is_refused(tmp_path):
    with closing(Database(tmp_path)) as database:
        ((key, value),) = list(database.scan(b"\xff\xff"))
        batch = database.batch()
        batch.put(key, value[:4] + b"\x09" + value[5:])
        database.write(batch)
    with pytest.raises(InputError, match=r"format version 9.*use the release that wrote it"):
        Database(tmp_path)
