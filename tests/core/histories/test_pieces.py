"""Pieces on disk, and stacking and splitting, against plain dictionaries."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qarma.core.base.cache import Cache
from qarma.core.events.mapped import Column
from qarma.core.histories.pieces import piece
from qarma.core.histories.pieces.stacking import split, stack
from qarma.core.histories.table import Cells, Histories, Keys
from tests.support.tables import as_dictionaries


@st.composite
def tables(draw):
    """Columns that are full, empty or neither, with single values or ranges."""
    count, rng = draw(st.integers(1, 9)), np.random.default_rng(draw(st.integers(0, 99)))
    shares = draw(st.lists(st.sampled_from([0, 0.5, 1]), max_size=6))
    column, rows = np.nonzero(rng.random((len(shares), count)) < np.reshape(shares, (-1, 1)))
    high = rng.normal(size=len(rows))
    low = high - (rng.random(len(rows)) < draw(st.sampled_from([0, 0.2])))
    keys = Keys(["a", "é"], np.arange(count) % 2, np.arange(count) * 1.0, np.full(count, -1))
    columns = [Column(f"c{number}", "value") for number in range(len(shares))]
    return Histories.from_cells(keys, columns, column, Cells(rows, low, high))


@given(tables(), st.integers(1, 12), st.sets(st.integers(0, 5)))
@settings(max_examples=300, deadline=None)
def test_a_piece_gives_back_what_was_stored(histories, strip_cells, wanted):
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patches:
        patches.setattr(piece, "_STRIP_CELLS", strip_cells)
        stored = piece.Piece.store(Cache(Path(folder)), histories)
        whole, some = stored.read(), stored.read(lambda column: int(column.item[1]) in wanted)
    assert all(map(np.array_equal, whole.cells, histories.cells))
    assert as_dictionaries(whole) == as_dictionaries(histories)
    for column in (Column(f"c{number}", "value") for number in wanted):
        assert all(map(np.array_equal, some.column(column), histories.column(column)))


@given(tables(), st.lists(st.integers(-1, 2), min_size=9, max_size=9))
@settings(deadline=None)
def test_splitting_and_stacking(histories, parts):
    part = np.array(parts[: len(histories)])
    found = split(histories, part, 3)
    assert list(map(as_dictionaries, found)) == [
        as_dictionaries(histories.take(part == number)) for number in range(3)
    ]
    assert as_dictionaries(stack(found)) == as_dictionaries(histories.take(part >= 0))
