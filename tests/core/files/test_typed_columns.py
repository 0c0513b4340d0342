"""The types of Parquet, Avro, xlsx and pandas, beyond numbers and text."""

import io
import uuid
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

import fastavro
import pandas
import polars as pl
import pytest
import xlsxwriter

from qarma.core import InputError
from tests.support.intake import by_entity, load

SAMPLES = Path(__file__).parent / "samples"  # one row each, of types that polars cannot write
SERIAL = uuid.UUID(int=42)
AUTUMN = [datetime(2025, 11, 2, 1, 30, fold=n, tzinfo=ZoneInfo("America/Chicago")) for n in (0, 1)]


@pytest.fixture
def parquet(tmp_path):
    def write(**columns):
        pl.DataFrame(columns).write_parquet(path := tmp_path / "log.parquet")
        return path

    return write


TYPED = {
    "float32": (pl.Series([0.3], dtype=pl.Float32), 0.3),
    "float16": (pl.Series([0.3], dtype=pl.Float16), 0.3),
    "duration": (pl.Series([timedelta(days=2, milliseconds=500)]), 172800.5),
    "time of day": (pl.Series([time(6, 0, 1, 250_000)]), "06:00:01.250"),
    "decimal": (pl.Series([Decimal("70.35")]), 70.35),
    "uuid": (pl.Series([SERIAL.bytes]), str(SERIAL)),
    "text as bytes": (pl.Series(["öl".encode()]), "öl"),
    "json": (pl.Series([b'{"rpm": 9}']), {"rpm": 9}),
    "map": (pl.Series([{1: 0.3}], dtype=pl.Map(pl.Int8, pl.Float32)), {"1": 0.3}),
}


@pytest.mark.parametrize("kind", TYPED)
def test_a_type_is_read_alike_wherever_it_stands(parquet, kind):
    column, meant = TYPED[kind]
    assert load(parquet(entity=["a"], x=column)) == load([{"entity": "a", "x": meant}])
    inside = column.to_frame("x").to_struct().implode()
    record = {"entity": "a", "x": meant, "parts": [{"x": meant}]}
    assert load(parquet(entity=["a"], x=column, parts=inside)) == load([record])


def test_lists_keep_to_their_rows(parquet):
    peaks = [[1.5, None], [], None, [2.5]]
    records = [{"entity": name, "peaks": own} for name, own in zip("abcd", peaks, strict=True)]
    assert load(parquet(entity=list("abcd"), peaks=peaks)) == load(records)


def test_bytes_are_left_out_with_a_notice(parquet, tmp_path):
    row = {"entity": "a", "photo": b"\0\xff", "rpm": 9}
    kinds = {"entity": "string", "photo": ["null", "bytes"], "rpm": "int"}
    fields = [{"name": name, "type": kind} for name, kind in kinds.items()]
    with (avro := tmp_path / "log.avro").open("wb") as file:
        fastavro.writer(file, {"type": "record", "name": "r", "fields": fields}, [row])
    for data in (parquet(**{k: [v] for k, v in row.items()}), avro, pandas.DataFrame([row])):
        assert by_entity(load(data, said := [])) == {"a": {"rpm": 9}}
        assert said[0].endswith(": 'photo' holds bytes, and is left out")
        load(data, said := [], ignore="photo")
        assert said == []
    load(parquet(entity=["a"], camera=[{"photo": b"\0", "rpm": 9}]), said := [])
    assert "log.parquet: 'camera.photo' holds bytes" in said[0]
    avro.write_bytes(avro.read_bytes()[:-3])
    with pytest.raises(InputError, match=r"log\.avro, row \d: the Avro file is damaged"):
        load(avro)


def test_what_duckdb_writes(capfd):
    histories = load(SAMPLES / "duckdb.parquet", said := [])
    assert by_entity(histories) == {str(SERIAL): {"heat": 7.5, "motor.rpm": 900}}
    assert [notice.partition("parquet: ")[2] for notice in said] == [
        "'service' holds calendar intervals, and is left out",
        "'extra' holds variants, and is left out",
    ]
    assert "panicked" not in capfd.readouterr().err


def test_what_pyarrow_writes(capfd):
    motor = {"heat": 0.3, "since": datetime.fromtimestamp(0, UTC)}
    row = {"entity": "a", "time": "2026-03-14T11:45+05:45", "motor": motor, "notes.rpm": 900}
    assert load(SAMPLES / "pyarrow.parquet", said := []) == load([row])
    assert len(said) == 1 and "'wide' holds decimals of over 38 digits" in said[0]
    assert "panicked" not in capfd.readouterr().err


def test_long_decimal_ids_stay_apart(parquet):
    ids = [Decimal(f"{10**22 + n}.00") for n in (0, 1)]
    records = [{"entity": each, "rpm": 9} for each in ids]
    for data in (parquet(entity=ids, rpm=[9, 9]), records, pandas.DataFrame(records)):
        assert sorted(by_entity(load(data))) == [str(10**22), str(10**22 + 1)]


def test_the_two_hours_of_an_autumn_night_stay_apart(parquet):
    def readings(times):
        return [{"entity": "a", "time": at, "motor.rpm": n} for n, at in enumerate(times)]

    instants = [at.astimezone(UTC) for at in AUTUMN]
    expected, column = load(readings(instants)), pl.Series(instants)
    local = column.dt.convert_time_zone("America/Chicago")
    assert len(expected) == 2
    assert load(readings(AUTUMN)) == expected
    assert load(pandas.DataFrame(readings(AUTUMN), dtype=object)) == expected
    assert load(parquet(entity=["a", "a"], time=local, motor=[{"rpm": 0}, {"rpm": 1}])) == expected
    naive = readings([at.replace(tzinfo=None) for at in AUTUMN])
    assert load(naive[1:], timezone="America/Chicago") == load(readings(instants)[1:])


def test_pandas_unnamed_index_of_times_is_the_time(parquet):
    times, columns = [datetime(2026, 3, 14, hour) for hour in (6, 7)], {"entity": ["a", "a"]}
    columns["cycle"] = [1, 2]
    expected = load(parquet(time=times, **columns))
    for data in (parquet(__index_level_0__=times, **columns), pandas.DataFrame(columns, times)):
        assert load(data) == load(data, time="time") == expected
        assert load(data, time="cycle") == load(pandas.DataFrame(columns), time="cycle")
    load(parquet(__index_level_0__=["x", "y"], **columns), said := [])
    assert "index has no name, and is left out" in said[0]
    load(parquet(__index_level_0__=[4, 9], **columns), said := [])
    assert said == []


def test_durations_are_seconds_unless_they_are_the_time_of_day(parquet, tmp_path):
    row = {"entity": "a", "day": date(2026, 3, 14), "clock": timedelta(hours=6)}
    row["run"] = timedelta(hours=36)
    with xlsxwriter.Workbook(file := io.BytesIO(), {"default_date_format": "dd/mm/yy"}) as book:
        sheet, hours = book.add_worksheet(), book.add_format({"num_format": "[h]:mm"})
        sheet.write_row(0, 0, row)
        sheet.write_row(1, 0, ["a", row["day"]])
        sheet.write_row(1, 2, [0.25, 1.5], hours)
    (xlsx := tmp_path / "log.xlsx").write_bytes(file.getvalue())
    expected = load([{"entity": "a", "time": "2026-03-14T06:00", "run": 36 * 3600}])
    for data in (xlsx, parquet(**{k: [v] for k, v in row.items()}), [row], pandas.DataFrame([row])):
        assert load(data, time="day", time_of_day="clock") == expected
