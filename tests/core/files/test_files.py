"""Each form of a file gives the histories of the clean one."""

import gzip
import io
import json
from datetime import UTC, datetime

import polars
import pytest
import xlsxwriter

from qarma.cli.records import records
from qarma.core import InputError
from qarma.core.events.tables import map_tables
from qarma.core.files.options import FileOptions
from qarma.core.files.reader import read_tables
from qarma.core.histories.grouping import group
from qarma.core.histories.loading import make_histories
from qarma.core.options import Options
from tests.support.tables import as_dictionaries

HEADER = ["entity", "time", "température", "rpm", "mode"]
ROWS = [
    ["007", datetime(2026, 1, 5, 10), 20.5, 1500, "idle"],
    ["17850", datetime(2026, 1, 5, 11, 30), -3.125, 12000, "run"],
    ["17850", datetime(2026, 1, 13), None, 900, "run"],
    ["pump", datetime(2026, 2, 1), 1234.75, None, "idle"],
]
RECORDS = [dict(zip(HEADER, row, strict=True)) for row in ROWS]
EXPECTED = as_dictionaries(make_histories(RECORDS, Options(), None, print))


def text(between=",", missing="", time=datetime.isoformat, number=str, header=HEADER, word=str):
    def cell(value):
        if value is None:
            return missing
        return {datetime: time, str: word}.get(type(value), number)(value)

    lines = [between.join(header), *(between.join(map(cell, row)) for row in ROWS)]
    return "\n".join(lines) + "\n"


def german(number):
    return f"{number:,}".translate(str.maketrans(",.", ".,"))


def epoch(moment):
    return int(moment.replace(tzinfo=UTC).timestamp())


def parquet():
    polars.DataFrame(RECORDS).cast({"température": polars.Float32}).write_parquet(
        file := io.BytesIO()
    )
    return file.getvalue()


def xlsx():
    with xlsxwriter.Workbook(file := io.BytesIO(), {"default_date_format": "dd/mm/yy"}) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate([["Pump log"], [], HEADER, *ROWS]):
            sheet.write_row(number, 0, row)
    return file.getvalue()


FORMS = {
    "csv": text(),
    "tsv": text("\t"),
    "pipes": text("|"),
    "double colons": text("::"),
    "runs of spaces": text("   ", "NA").replace("\n", "  \n "),
    "decimal commas": text(";", number=lambda n: str(n).replace(".", ",")),
    "german thousands": text(";", number=german),
    "english thousands": text(number=lambda n: f'"{n:,}"'),
    "spaced thousands": text("\t", number=lambda n: f"{n:,}".replace(",", "\u00a0")),
    "quoted": text(word=lambda word: f'"{word}"'),
    "padded": text(" , "),
    "padded and quoted": text(", ", word=lambda word: f'"{word}"'),
    "excel's hint": "sep=;\n" + text(";"),
    "a total": text() + "Total,,1252.125,14400,\n",
    "accountants' minus": text().replace("-3.125", "(3.125)"),
    "json, day first": json.dumps(RECORDS, default=lambda t: t.strftime("%d/%m/%Y %H:%M")),
    "crlf": text().replace("\n", "\r\n"),
    "cr": text().replace("\n", "\r"),
    "no last line end": text().strip(),
    "empty rows": "\n" + text().replace("\n", "\n\n,,,,\n"),
    "title": "Pump log, week 2\nExported by Sam\n\n" + text(),
    "padded title": "Pump log,,,,\n" + text(),
    "trailing delimiters": text().replace("\n", ",\n"),
    "joined end to end": text() + text(),
    "case and spaces": text(header=[" ENTITY", "Time ", *HEADER[2:]]),
    "ids as floats": text().replace("17850", "17850.0"),
    **{f"missing as {mark}": text(missing=mark) for mark in ("NA", "NaN", "null", "?", "#N/A")},
    "zones": text(time=lambda t: t.replace(tzinfo=UTC).isoformat()),
    "epoch seconds": text(time=lambda t: str(epoch(t))),
    "epoch milliseconds": text(time=lambda t: str(epoch(t) * 1000)),
    "day first": text(time=lambda t: t.strftime("%d.%m.%Y %H:%M")),
    "month first": text(time=lambda t: t.strftime("%m/%d/%y %I:%M %p")),
    **{name: text().encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "gzip": gzip.compress(text().encode()),
    "json lines": "".join(json.dumps(record, default=str) + "\n\n" for record in RECORDS),
    "json array": json.dumps(RECORDS, default=str, indent=2).replace("null", "NaN"),
    "parquet": parquet(),
    "xlsx": xlsx(),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **file_options):
        path = tmp_path / "events"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        read.tables = read_tables(
            [str(path)], FileOptions(**file_options), Options(), read.said.append
        )
        return as_dictionaries(
            group(map_tables(read.tables, Options(), read.said.append), Options())
        )

    read.said = []
    return read


@pytest.mark.parametrize("form", FORMS)
def test_forms(read, form):
    assert read(FORMS[form]) == EXPECTED
    if form == "json, day first":  # sent as it is, so the service needs --date-order
        return
    sent = json.loads(
        json.dumps([record for _, record in records(read.tables, Options())], default=str)
    )
    assert as_dictionaries(make_histories(sent, Options(), None, print)) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message", "flags"),
    [
        (text().split("\n", 1)[1], "seems to lack a header.*--columns", {"columns": HEADER}),
        ("x;y\n1,234;2\n", "line 2.*--decimal", {"decimal": "comma"}),
        ("x;y\n1.234;2\n", "line 2.*--decimal", {"decimal": "point"}),
        ("2024,2025\n1,2\n", "--header-line 1", {"header_line": 1}),
        ("time,x\n01/02/2026,1\n", "line 2.*--date-order", None),
        ("x,y\n1,2\n1,2,3\n1,2\n", "line 3 has 3 cells", None),
        ('x,y\n1,2\n1,"a\n1,2\n', "line 3: a quote is opened", None),
        ("x,x\n1,2\n", "2 columns called 'x'", None),
        ("x y z\n1 2 3\n1 3\n1 2 3\n", "line 3 has too few cells", None),
        ("time,x\n5,1\nnoon,2\n", "line 3.*must be a time", None),
        ('{"x": 1}\n{"x": \n', "line 2: this is not valid JSON", None),
        ('[{"x": 1},', "cut short", None),
        ("x,y\n", "no events", None),
        (gzip.compress(b"x,y\n1,2\n")[:-4], "damaged gzip", None),
        ("x\né\né\n".encode() + b"\xff\n", "line 4 has a byte", {"encoding": "latin-1"}),
        (b"PAR1 no", "damaged Parquet", None),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_what_is_ambiguous_or_broken_is_refused(read, content, message, flags):
    with pytest.raises(InputError, match=message):
        read(content)
    assert flags is None or read(content, **flags)


@pytest.mark.parametrize(
    "content",
    ['x,note\n1,"two\nlines"\n\nERR,a\n3,b\n', '{"x": 1}\n\n\n{"x": "3"}\n{"x": "ERR"}\n'],
    ids=["csv", "json"],
)
def test_a_stray_word_is_reported_and_the_column_stays_numeric(read, content):
    columns = {
        column for cells in read(content).values() for column in cells if column[0][0] == "x"
    }
    assert columns == {("x", "value", None)}
    (said,) = read.said
    assert "line 5: 'ERR' in the numeric column 'x'" in said


def test_long_ids_keep_every_digit(read):
    ids = [str(2**63 + n) for n in range(3)]
    assert [key[0] for key in read("entity,x\n" + "".join(f"{each},1\n" for each in ids))] == ids


def test_files_that_spell_a_column_differently_merge(tmp_path):
    contents = [
        "entity,Oil heat,t,T\na,1,2,3\n",
        "entity,OIL_HEAT,T\nb,4,5\n",
        '{"entity": "c", "oil heat": 6, "t": 7}\n',
    ]
    paths = [tmp_path / str(number) for number in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        path.write_text(content)
    tables = read_tables(list(map(str, paths)), FileOptions(), Options(), print)
    assert [record for _, record in records(tables, Options())] == [
        {"entity": "a", "Oil heat": 1, "t": 2, "T": 3},
        {"entity": "b", "Oil heat": 4, "T": 5},
        {"entity": "c", "Oil heat": 6, "t": 7},
    ]
