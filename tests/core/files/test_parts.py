"""Large files are read in parts, and must give the histories that they give when read whole."""

import gzip
import io
import json

import pandas
import polars as pl
import pytest

from qarma.core import InputError
from qarma.core.base.cache import Cache
from qarma.core.files import parts
from qarma.core.files.options import FileOptions
from qarma.core.histories.loading import read_histories
from qarma.core.histories.pieces import chunked, reading
from qarma.core.options import Options
from tests.support import plant
from tests.support.tables import as_dictionaries

FRAME = pandas.DataFrame(plant.readings(1500)).assign(
    heat=lambda own: own.heat + 0.25, mode=["idle", 'full, "hot"\nrun', "low"] * 500
)
PLAIN = FRAME.drop(columns="mode")
CSV = PLAIN.to_csv(index=False)
LONG = PLAIN.astype({"failure": int}).melt(["entity", "time"], var_name="tag")
JSON = "".join(json.dumps(event) + "\n" for event in plant.readings(1500))


@pytest.fixture
def read(monkeypatch, tmp_path):
    """Returns whether the files came in pieces, and the notices."""
    for module in (parts, reading):
        monkeypatch.setattr(module, "PART_BYTES", 4000)
    monkeypatch.setattr(chunked, "CELLS_AT_ONCE", 2000)

    def read_both_ways(*contents, **given):
        paths = [str(tmp_path / f"file-{number}") for number in range(len(contents))]
        for number, content in enumerate(contents):
            data = content if isinstance(content, bytes) else content.encode()
            (tmp_path / f"file-{number}").write_bytes(data)
        options, notices, shares = Options.of(**plant.OPTIONS | given).data, [], []
        cache = Cache(tmp_path / "cache")
        (found,) = reading.read_sources(
            [paths], FileOptions(), options, notices.append, cache, shares.append
        )
        (whole,) = read_histories([paths], FileOptions(), options, print)
        is_chunked = isinstance(found, chunked.ChunkedHistories)
        assert as_dictionaries(found.load() if is_chunked else found) == as_dictionaries(whole)
        assert not is_chunked or (len(shares) > 2 and shares == sorted(shares) and shares[-1] == 1)
        return is_chunked, notices

    return read_both_ways


def as_parquet(frame):
    pl.DataFrame(frame.to_dict("list")).write_parquet(file := io.BytesIO())
    return file.getvalue()


CASES = {
    "plain": ([CSV], {}),
    "quotes and line breaks": ([FRAME.to_csv(index=False)], {}),
    "Windows": ([("\ufeff" + CSV.replace("\n", "\r\n")).encode()], {}),
    "decimal commas": ([PLAIN.to_csv(index=False, sep=";", decimal=",")], {}),
    "joined end to end": ([CSV + CSV], {}),
    "no last line feed": ([CSV.rstrip()], {}),
    "gzip": ([gzip.compress(CSV.encode())], {}),
    "Parquet": ([as_parquet(FRAME)], {}),
    "JSON Lines": ([JSON], {}),
    "rows without a name": ([PLAIN.drop(columns=["entity", "time"]).to_csv(index=False)], {}),
    "windows": ([CSV], {"history": "7m", "horizon": "5m"}),
    "tag by tag": ([LONG.to_csv(index=False)], {"tag": "tag", "value": "value"}),
    "failures apart": (
        [
            PLAIN.drop(columns="failure").to_csv(index=False),
            PLAIN[PLAIN.failure][["entity", "time", "failure"]]
            .to_csv(index=False)
            .replace("ent", "Ent"),
        ],
        {},
    ),
    "run to failure": ([PLAIN.drop(columns="failure").to_csv(index=False)], {"fails_at_end": True}),
}


@pytest.mark.parametrize("case", CASES)
def test_parts_give_the_same_histories(read, case):
    contents, options = CASES[case]
    assert read(*contents, **options)[0]


def spoil(rows, column, value, frame=PLAIN):
    spoiled = frame.astype({column: object})
    spoiled.loc[rows, column] = value
    return spoiled.to_csv(index=False)


def test_a_stray_word_is_named_once_with_its_line(read):
    is_chunked, (notice,) = read(spoil([700, 1000, 1400], "heat", "ERR"))
    assert is_chunked and "line 702: 'ERR'" in notice and "2 more parts" in notice


UNEVEN = {
    "a long outage": spoil(range(600, 1000), "heat", "ERR"),
    "codes": spoil([1400], "shake", "007"),
    "two decimal marks": PLAIN[:900].to_csv(index=False, sep=";", decimal=",")
    + PLAIN[900:].assign(heat="1.240").to_csv(index=False, sep=";", header=False),
    "a late day that settles the dates": PLAIN.assign(
        time=[f"{1 + n // 100:02}/03/2025 10:{n % 100 // 20:02}" for n in range(1500)]
    ).to_csv(index=False),
}


@pytest.mark.parametrize("case", UNEVEN)
def test_what_only_the_whole_file_can_settle_is_read_whole(read, case):
    is_chunked, notices = read(UNEVEN[case])
    assert not is_chunked and "reading all at once" in notices[0]


def test_errors_are_those_of_the_whole_file(read):
    with pytest.raises(InputError, match="line 1502 has 8 cells"):
        read(CSV + "a,1,2,3,4,5,6,7\n")
    with pytest.raises(InputError, match="there is no field 'lod'"):
        read(CSV, ignore="lod")
    with pytest.raises(InputError, match="damaged gzip"):
        read(gzip.compress(CSV.encode())[:-20])
