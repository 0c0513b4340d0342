"""Pieces that are screened and derived with a cache, against one table that is derived anew."""

import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qarma.core.base.cache import Cache, scratch_cache
from qarma.core.distributed.partition import Partition
from qarma.core.distributed.questions import Derive, Sweep
from qarma.core.histories.derived.constants import Derivation
from qarma.core.histories.derived.deriving import derive_everything
from qarma.core.histories.derived.normals import Normal
from qarma.core.histories.loading import make_histories
from qarma.core.histories.pieces import chunked, derived
from qarma.core.histories.pieces.stacking import split
from qarma.core.histories.screening.corrections import (
    NO_CORRECTIONS,
    AlertSpan,
    Corrections,
    Exclusion,
    Withdrawal,
)
from qarma.core.options import Options
from tests.support import slow_derivation, slow_outcomes

ITEMS = [*slow_derivation.ITEMS, "mean(excess(x, code), 3)", "x * size", "mean(heat, 2)"]
TARGET = "failure>=1"


def describe(histories):
    """Every cell, notes included."""
    keys = histories.keys
    times, names = np.nan_to_num(keys.time, nan=-99).tolist(), np.array(keys.entities)[keys.entity]
    rows = list(zip(names.tolist(), times, keys.position.tolist(), strict=True))
    return sorted(rows), {
        (rows[row], column): (low, high)
        for column in histories.columns
        for row, low, high in zip(*histories.column(column), strict=True)
    }


def derive_in_pieces(folder, parts, options, derivation, corrections=NO_CORRECTIONS):
    with Partition(chunked.ChunkedHistories.of(Cache(folder), parts), options, 1) as partition:
        list(Derive(derivation, corrections).answer(partition))
        histories, keys = partition.chunked.load(), [own.key for own in partition.chunked.pieces]
        list(Sweep().answer(partition))
    return histories, keys


def draw_flags(rng):
    flags = rng.choice([slow_outcomes.choose_settings(rng), {"target": TARGET}, {"target": TARGET}])
    return flags | {
        "derive": rng.sample(ITEMS, rng.choice([0, 1, 1, 1, 3])),
        "hold": rng.choice([[], [], [], ["x for 3"], ["code", "y"]]),
        "fixed": rng.choice([[], [], [], ["size"]]),
    }


def draw_derivation(rng):
    found = rng.choice([[], [], ["mean(y, 2)"], ["max(x, 3)"]])
    return Derivation(found, {"excess(x, code)": Normal(texts=["e1"], means=[rng.random()])})


def draw_corrections(rng):
    entity, start = rng.choice("abc"), rng.randrange(40)
    return rng.choice(
        [
            NO_CORRECTIONS,
            Corrections(excluded=[Exclusion([entity], start, start + 4)]),
            Corrections(withdrawn=[Withdrawal(entity, TARGET, start, start + 20)]),
            Corrections(real_faults=[AlertSpan(entity, TARGET, start, start + 5)]),
        ]
    )


def draw_arrivals(rng):
    """The records in their order of arrival. Some are late, and some add to a stored history."""
    plain = slow_derivation.random_records(rng, "abc", 50)
    stopping = slow_outcomes.random_records(rng, {"failure_end": True}, "cd", 30)
    records = plain + stopping * (rng.random() < 0.5)
    lateness = rng.choice([0, 0, 3])
    records.sort(key=lambda record: record["time"] + rng.uniform(0, lateness))
    for old in rng.sample(records, min(len(records), rng.choice([0, 4]))):
        news = rng.choice([{"x": 9}, {"failure": 1}, {"failure": 1, "remark": "worn"}])
        late = {"entity": old["entity"], "time": old["time"] + rng.choice([0, 0.5]), **news}
        records.insert(rng.randint(len(records) // 2, len(records)), late)
    for entity in "ab" * rng.randrange(2):
        records.insert(rng.randrange(len(records)), {"entity": entity, "size": rng.randint(1, 9)})
    return records


@pytest.mark.slow
@settings(max_examples=50, deadline=None)
@given(st.integers(0, 2**32))
def test_what_is_remembered_is_what_would_be_derived_from_nothing(seed):
    rng = random.Random(seed)
    records, flags, derivation = draw_arrivals(rng), draw_flags(rng), draw_derivation(rng)
    corrections, size, oldest = NO_CORRECTIONS, rng.choice([6, 15]), -np.inf
    with scratch_cache() as cache, pytest.MonkeyPatch.context() as patches:
        for share in (0.5, 0.6, 0.8, 0.9, 1.0, 1.0):
            change, present = rng.randrange(10), list("abcdz")
            flags = draw_flags(rng) if change == 0 else flags
            derivation = draw_derivation(rng) if change == 1 else derivation
            corrections = draw_corrections(rng) if change in (2, 3) else corrections
            oldest = rng.randrange(15) if change == 4 else oldest
            if change == 5:  # its shard is on another worker for now
                present.remove(rng.choice("abc"))
            # The fields of a withdrawn failure count as a reading's only within its own group.
            cells = 10**6 if corrections.withdrawn else rng.choice([200, 10**6])
            patches.setattr(chunked, "CELLS_AT_ONCE", cells)
            options = Options.of(**flags).data
            arrived = records[: round(share * len(records))]
            stored = make_histories(arrived, Options.of(target=TARGET), None, print, strict=False)
            is_kept = np.isin(stored.keys.entities, present)[stored.keys.entity]
            is_kept &= ~(stored.keys.time < oldest)
            if not is_kept.any():
                continue
            numbers = np.where(is_kept, np.arange(len(stored)) // size, -1)
            parts = split(stored, numbers, len(stored) // size + 1)
            found, _ = derive_in_pieces(cache.folder, parts, options, derivation, corrections)
            whole = derive_everything(stored.take(is_kept), options, derivation, None, corrections)
            assert describe(found) == describe(whole.histories)


@pytest.mark.parametrize(("item", "most_read"), [("mean(x, 3)", 3), ("age()", 11)])
@pytest.mark.parametrize("flags", [{}, {"horizon": 2, "running": "x>=1"}])
def test_new_readings_leave_the_earlier_pieces_alone(item, most_read, flags, tmp_path, monkeypatch):
    options, read = Options.of(target=TARGET, derive=item, **flags).data, []
    records = [{"entity": n % 2, "time": n // 2, "x": n % 7} for n in range(220)]
    parts = split(make_histories(records, options, None, print), np.arange(220) // 20, 11)
    _, before = derive_in_pieces(tmp_path, parts[:10], options, Derivation())

    def note_pieces(stale, past, *others, derive=derived._derive):
        read.append((len(stale.pieces), len(stale.pieces) + len(past)))
        return derive(stale, past, *others)

    monkeypatch.setattr(derived, "_derive", note_pieces)
    _, after = derive_in_pieces(tmp_path, parts, options, Derivation())
    assert after[:10] == before and len(read) == 1
    assert read[0][0] == 1 and read[0][1] <= most_read
