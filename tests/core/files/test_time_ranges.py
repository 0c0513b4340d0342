"""Parquet can hold times that Python cannot."""

from datetime import datetime

import polars as pl
import pytest

from qarma.core import InputError, mine

FAR = pl.Series([0, 2**62]).cast(pl.Datetime("ms"))
LAST = pl.Series([None, datetime(9999, 12, 31, 23, 59, 59)]).dt.replace_time_zone("UTC")
BEYOND = {
    "time": FAR,
    "nanoseconds as microseconds": pl.Series([0, 1767571200 * 10**9]).cast(pl.Datetime("us")),
    "date": pl.Series([0, -(2**31) + 1], dtype=pl.Int32).cast(pl.Date),
    "duration": FAR.cast(pl.Int64).cast(pl.Duration("ms")),
    "by its zone": LAST.dt.convert_time_zone("Asia/Tokyo"),
    "nested": FAR.to_frame("at").select(pl.concat_list(pl.struct("at"))).to_series(),
}


def write(folder, column):
    path = folder / "readings.parquet"
    pl.DataFrame({"entity": ["a", "b"], "heat": [1, 2], "due": column}).write_parquet(path)
    return path


@pytest.mark.parametrize("kind", BEYOND)
def test_a_time_out_of_range_is_refused_without_a_panic(kind, tmp_path, capfd):
    with pytest.raises(InputError, match=r"readings\.parquet: 'due' holds a time outside"):
        mine(write(tmp_path, BEYOND[kind]))
    assert "panicked" not in capfd.readouterr().err


def test_the_last_day_is_read(tmp_path):
    mine(write(tmp_path, LAST), ignore="due")


@pytest.mark.parametrize("kind", BEYOND)
def test_a_column_that_is_ignored_may_hold_anything(kind, tmp_path):
    mine(write(tmp_path, BEYOND[kind]), ignore="due")
