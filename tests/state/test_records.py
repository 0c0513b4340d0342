"""History records, which are narrow where each least value equals the greatest."""

import struct
import zlib
from contextlib import closing

import numpy as np
import pytest

from qarma.core.base.packing import FormatError
from qarma.core.events.mapped import Column
from qarma.state.database import Database
from qarma.state.records import NEW, Records, Rows

WIDE = struct.pack("<i", 3) + struct.pack("<idd", 0, 1.5, 2.5) + struct.pack("<idd", 1, -4, -4)
NARROW = struct.pack("<iiidd", ~0, 0, 1, 7.25, -1e300)
ROWS = [[0, 2, 2, 4], [0, 1, 0, 1], [1.5, -4, 7.25, -1e300], [2.5, -4, 7.25, -1e300]]


def seal(rest):
    return struct.pack("<I", zlib.crc32(rest)) + rest


@pytest.fixture
def records(tmp_path):
    with closing(Database(tmp_path)) as database:
        records = Records(database, 0)
        records.columns += [Column("a", "value"), Column("b", "value")]
        yield records


def test_both_kinds_are_read_side_by_side(records):
    rows, blocks = records.decode([seal(WIDE), None, seal(NARROW)])
    assert ([own.tolist() for own in rows], blocks.tolist()) == (ROWS, [3, NEW, 0])


def test_each_record_is_written_in_the_kind_that_suits_it(records):
    class Batch(dict):
        put = dict.__setitem__

    rows = Rows(*map(np.array, ROWS, "qidd"))
    records.write([b"z", b"y", b"x"], rows, np.array([3, 5, 0]), np.arange(3), batch := Batch())
    assert batch == {b"z": seal(WIDE), b"y": seal(struct.pack("<i", ~5)), b"x": seal(NARROW)}


@pytest.mark.parametrize(
    "record",
    [
        b"",
        seal(NARROW)[:-1] + b"\0",
        seal(NARROW[:-4]),
        seal(WIDE[:-12]),
        seal(struct.pack("<iid", ~0, 2, 1)),
        seal(struct.pack("<iidd", 0, -1, 1, 2)),
    ],
)
def test_a_damaged_record_is_refused(records, record):
    with pytest.raises(FormatError, match="the history record is damaged"):
        records.decode([seal(WIDE), record])
