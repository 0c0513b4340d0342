"""Each form of a file gives the histories of the clean one."""

import csv
import gzip
import io
import json
from datetime import UTC, datetime

import polars
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

from qarma.cli.records import records
from qarma.core import InputError
from qarma.core.events.table_mapping import map_tables
from qarma.core.files.delimited import read_delimited
from qarma.core.files.options import FileOptions
from qarma.core.files.reader import parse_file, read_tables
from qarma.core.files.source import InputFile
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
    "two gzips, padded": b"".join(gzip.compress(h.encode()) for h in text().partition("\n"))
    + bytes(9),
    "gzips end to end": b"".join(gzip.compress(h.encode()) for h in text().partition("\n")),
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


@given(
    st.lists(st.lists(st.text('a1 \t\v\f"\xa0', max_size=3), min_size=2, max_size=2), max_size=4),
    st.sampled_from(",\t"),
)
def test_cells_are_taken_as_bare_only_if_stripping_would_change_none(rows, delimiter):
    written = io.StringIO()
    csv.writer(written, delimiter=delimiter, lineterminator="\n").writerows(
        [["x", "y"], [1, 2], *rows]
    )
    layout = FileOptions(delimiter=delimiter, quoting="double", header_line=1)
    grid = read_delimited(written.getvalue().encode(), InputFile("f", layout, Options(), print))
    assert grid.is_bare or rows
    for cells in grid.columns if grid.is_bare else ():
        assert cells.equals(cells.str.strip_chars().replace("", None))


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


NOTES = ["plain", "a, b; c", 'a 5" pipe', "it's", "two\nlines", "back\\slash", '"quoted"']


def quoted_notes(delimiter, notes=NOTES, **dialect):
    writer = csv.writer(written := io.StringIO(), delimiter=delimiter, **dialect)
    writer.writerows(
        [["entity", "note, free", "x"], *([n, note, n] for n, note in enumerate(notes))]
    )
    return written.getvalue()


def list_notes(histories):
    items = (column[0] for cells in histories.values() for column in cells)
    return [item.removeprefix("note, free=") for item in items if item != "x"]


DIALECTS = {
    "minimal": {},
    "all": {"quoting": csv.QUOTE_ALL},
    "all text": {"quoting": csv.QUOTE_NONNUMERIC},
    "backslashes": {"doublequote": False, "escapechar": "\\", "quoting": csv.QUOTE_ALL},
    "single": {"quotechar": "'", "quoting": csv.QUOTE_NONNUMERIC},
    "single, minimal": {"quotechar": "'"},
}


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("dialect", DIALECTS)
def test_each_usual_way_of_quoting(read, dialect, delimiter):
    assert list_notes(read(quoted_notes(delimiter, **DIALECTS[dialect]))) == NOTES


@pytest.mark.parametrize(
    ("content", "notes"),
    [
        ("entity,note\\, free,x\n1,a\\, b,1\n2,c,2\n", ["a, b", "c"]),
        ('"entity,""note, free"",x"\n"1,""a, b"",1"\n"2,c,2"\n', ["a, b", "c"]),
        ('entity;note, free;x\n1;5" pipe;1\n2;c;2\n3;7" pipe;3\n', ['5" pipe', "c", '7" pipe']),
        ("entity;note, free;x\n1;'t Hoge;1\n2;workers';2\n", ["'t Hoge", "workers'"]),
        ('entity;note, free;x\n1;"C:\\logs\\";1\n2;"a;b";2\n', ["C:\\logs\\", "a;b"]),
    ],
    ids=["escaped delimiters", "whole lines", "inches", "apostrophes", "a path"],
)
def test_quotes_that_are_and_are_not(read, content, notes):
    assert list_notes(read(content)) == notes


@settings(max_examples=120, deadline=None, derandomize=True)
@given(
    st.lists(st.text(",;'\"\\a\n ", max_size=6).map("a{}a".format), min_size=1, max_size=4),
    st.sampled_from(["all", "backslashes", "single"]),
)
def test_quoting_that_is_named_reads_back(notes, dialect):
    quoting = {"all": "double", "backslashes": "backslash"}.get(dialect, dialect)
    written = quoted_notes(",", notes, lineterminator="\n", **DIALECTS[dialect]).encode()
    table = parse_file(written, InputFile("t", FileOptions(quoting=quoting), Options(), print))
    assert [record["note, free"] for record in table.list_records()] == notes


def test_thousands_follow_the_files_decimal_mark(read):
    rows = [["heat", "pressure"], ["47,4", "1.240"], ["80,5", "950"], [1.125, 2.5]]
    with xlsxwriter.Workbook(file := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate(rows):
            sheet.write_row(number, 0, row)
    as_text = "heat\tpressure\n47,4\t1.240\n80,5\t950\n"
    expected = [[47.4, 1240], [80.5, 950], [1.125, 2.5]]
    for content, count in ((file.getvalue(), 3), (as_text, 2)):
        found = [[high for _, high in cells.values()] for cells in read(content).values()]
        assert found == expected[:count]


def test_a_word_among_one_tags_numbers_is_reported(tmp_path):
    rows = ["heat,70", "heat,I/O Timeout", "heat,72", "mode,idle", "mode,run"]
    path = tmp_path / "export.csv"
    path.write_text("time,tag,value\n" + "".join(f"{n},{row}\n" for n, row in enumerate(rows)))
    histories = make_histories(path, Options.of(tag="tag"), None, (said := []).append)
    assert sorted(histories.items) == ["heat", "mode=idle", "mode=run"]
    assert "line 3: 'I/O Timeout' in the numeric column 'heat'" in said[0]
