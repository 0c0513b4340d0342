"""Envelopes, arrays, the long form and baskets, beyond the shapes that whole files show."""

import base64
import math
import struct
from datetime import UTC, date, datetime
from fractions import Fraction

import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qarma.core import InputError, RuleSet, inspect, mine
from qarma.core.events.options import EventOptions
from qarma.core.events.table_mapping import map_tables
from qarma.core.events.tables import Coded, Table
from qarma.core.events.wrapping.avro import AvroReader
from qarma.core.events.wrapping.line_protocol import parse_point, split_points
from qarma.core.events.wrapping.logical_types import apply_schema
from qarma.core.events.wrapping.tables import unwrap_table
from qarma.core.histories.grouping import group
from qarma.core.histories.targets import Target, parse_target
from qarma.core.options import Options
from tests.support import wrappings
from tests.support.intake import by_entity, load
from tests.support.tables import as_dictionaries

seeded = settings(max_examples=150, deadline=None, derandomize=True)

NAMES = st.text(' ,="\\abé#\t', min_size=1, max_size=6).map(lambda name: f"n{name}n")
FIELD_VALUES = (
    st.booleans()
    | st.integers(-(2**63), 2**63 - 1)
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.text(' ,="\\a#', max_size=8)
    | st.sampled_from(["two\nlines", 'a "b"\n\n# c'])
)
POINTS = st.fixed_dictionaries(
    {
        "name": NAMES,
        "tags": st.dictionaries(NAMES, NAMES, max_size=3),
        "fields": st.dictionaries(NAMES, FIELD_VALUES, min_size=1, max_size=4),
        "timestamp": st.none() | st.integers(-(2**62), 2**62),
    }
)


def write_point(point):
    def escape(text, signs="\\ ,="):
        return "".join(f"\\{sign}" if sign in signs else sign for sign in text)

    def write_value(value):
        if isinstance(value, str):
            return '"' + escape(value, '\\"') + '"'
        return f"{value}i" if type(value) is int else repr(value)

    tags = "".join(f",{escape(name)}={escape(text)}" for name, text in point["tags"].items())
    fields = ",".join(f"{escape(n)}={write_value(value)}" for n, value in point["fields"].items())
    time = "" if point["timestamp"] is None else f" {point['timestamp']}"
    return escape(point["name"], "\\ ,") + f"{tags} {fields}{time}"


@seeded
@given(st.lists(POINTS, max_size=3), st.sampled_from(["\n", "\r\n", "\n\n# note\n"]))
def test_line_protocol_reads_back(points, between):
    text = between.join(map(write_point, points))
    assert [parse_point(point) for _, point in split_points(text)] == points


@seeded
@given(st.text(' ,="\\a1i.', max_size=20))
def test_a_broken_line_is_refused_and_takes_no_other_along(broken):
    *_, last = [point for _, point in split_points(f'm {broken}\nm note="fine",x=1 5')]
    assert parse_point(last)["fields"] == {"note": "fine", "x": 1}
    try:
        assert parse_point(f"m {broken}")["fields"]
    except InputError as error:
        assert "not line protocol" in str(error)


@pytest.mark.parametrize(
    ("name", "sent", "meant"),
    [
        ("org.apache.kafka.connect.data.Date", 20526, date(2026, 3, 14)),
        ("org.apache.kafka.connect.data.Time", 3_723_500, "01:02:03.500000"),
        (
            "org.apache.kafka.connect.data.Timestamp",
            -1000,
            datetime(1969, 12, 31, 23, 59, 59, 0, UTC),
        ),
        ("io.debezium.time.NanoTimestamp", 86400 * 10**9, datetime(1970, 1, 2, tzinfo=UTC)),
        ("io.debezium.time.MicroTimestamp", 9223372036825200000, None),
        ("io.debezium.time.MicroTime", 838 * 3600 * 10**6, "838:00:00"),
        ("io.debezium.time.MicroTime", -90_500_000, "-00:01:30.500000"),
        ("io.debezium.data.Json", "__debezium_unavailable_value", None),
        ("io.debezium.data.VariableScaleDecimal", {"scale": 1, "value": "AUAAAAAAAAAK"}, 2**61 + 1),
        ("io.debezium.time.MicroDuration", 1_500_000, 1.5),
        ("io.debezium.data.VariableScaleDecimal", {"scale": 2, "value": "/2o="}, -1.5),
        ("io.debezium.data.Json", '{"a": 1}', {"a": 1}),
    ],
)
def test_logical_types(name, sent, meant):
    assert apply_schema({"type": "int64", "name": name}, sent) == meant


@seeded
@given(st.integers(-(10**30), 10**30), st.integers(0, 12))
def test_decimals_read_back(unscaled, scale):
    schema = {"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": str(scale)}}
    sent = base64.b64encode(unscaled.to_bytes(14, signed=True)).decode()
    assert float(apply_schema(schema, sent)) == float(f"{unscaled}e-{scale}")


def test_flags_that_reach_into_an_array_give_an_event_for_each_element():
    batch = {"site": 4, "rows": [{"id": name, "at": 5, "heat": n} for n, name in enumerate("ab")]}
    expected = {"a": {"site": 4, "rows.heat": 0}, "b": {"site": 4, "rows.heat": 1}}
    assert by_entity(load([batch], entity="rows.id", time="rows.at")) == expected
    # Elements that agree stay one event, whose field has two values.
    batch["rows"][1]["id"] = "a"
    (cells,) = load([batch], entity="rows.id", ignore="rows.at").values()
    assert cells["rows.heat", "value", None] == (0, 1)
    with pytest.raises(InputError, match=r"is both 'a' and 'b'.*--events-in"):
        load([{"rows": [[{"id": "a"}, {"id": "b"}]]}, batch], entity="rows.id")


def test_a_missing_time_is_not_two_times():
    assert by_entity(load([{"entity": "a", "time": math.nan, "m": {"x": 1}}])) == {"a": {"m.x": 1}}


def test_a_bad_element_leaves_the_fields_around_its_array():
    records = [
        {"entity": "a", "failure": 1, "m": [{"name": "heat", "value": 0, "q": "Bad"}]},
        {
            "entity": "b",
            "m": [{"name": "heat", "value": 3, "q": "Good"}, {"name": "rpm", "value": 4}],
        },
        {"entity": "c", "failure": 0, "m": []},
    ]
    histories = load(records, tag="m.name", quality="m.q")
    assert len(histories) == 3
    assert by_entity(histories) == {
        "a": {"failure": 1},
        "b": {"heat": 3, "rpm": 4},
        "c": {"failure": 0},
    }


LONG_ROWS = st.fixed_dictionaries(
    {
        "time": st.sampled_from([None, 5, "2026-01-05"]),
        "tag": st.sampled_from(["heat", "value", "item", "gone", 7, "$RT_OFF$", None]),
        "value": st.sampled_from([None, 1, "2.5", "idle", "NA", True, math.inf, "007"]),
        "spare": st.sampled_from([None, 3, "on"]),
        "q": st.sampled_from(
            [None, "Good", "good_localoverride", "Bad", "Uncertain", 192, 0, True]
        ),
        "site": st.sampled_from([None, "north", 2]),
    }
)


@seeded
@given(st.lists(LONG_ROWS, max_size=8), st.none() | st.sampled_from(["a", "b"]))
def test_the_long_form_is_read_alike_by_column_and_by_record(rows, entity):
    rows = [{"time": 1, "tag": "gone", "value": 1, "spare": 1, "q": "OK", "site": 1}, *rows]
    rows = [rows[0] | row | ({"entity": entity} if entity else {}) for row in rows]
    options = Options.of(tag="tag", value=["value", "spare"], quality="q", ignore="gone")
    columns = {name: Coded([row[name] for row in rows], np.arange(len(rows))) for name in rows[0]}
    results = []
    for table in (Table("t", len(rows), columns), Table("t", len(rows), records=rows)):
        events = map_tables([unwrap_table(table, options, print)], options, print)
        results.append([(k[:2], v) for k, v in as_dictionaries(group(events, options)).items()])
    assert results[0] == results[1]


def test_a_quality_that_is_never_good_names_the_flag():
    rows = [{"time": n, "tag": "heat", "value": n, "quality": n % 2} for n in range(4)]
    for data in (rows, pandas.DataFrame(rows)):
        with pytest.raises(InputError, match="--good"):
            load(data, tag="tag", quality="quality")
        assert [key[1] for key in load(data, tag="tag", quality="quality", good=0)] == [0, 2]


def test_baskets_from_python(tmp_path):
    baskets = [["tea", "milk"], ("milk", "tea", "tea"), {"jam"}, []]
    one_hot = pandas.DataFrame(
        [{item: item in b for item in ("tea", "milk", "jam")} for b in baskets]
    )
    found = [
        mine(baskets),
        mine(iter(baskets)),
        mine(one_hot, baskets=True),
        mine(one_hot.astype(int).to_numpy(), columns=list(one_hot), baskets=True),
    ]
    for rules in found:
        assert sorted((str(r), r.support) for r in rules) == [
            ("milk -> tea", 0.5),
            ("tea -> milk", 0.5),
        ]
    assert "baskets" in mine(one_hot).notices[0]
    found[2].save(tmp_path / "rules")
    (firing,) = RuleSet.load(tmp_path / "rules").fire(one_hot[2:3])
    assert len(firing.rules) == 0 and len(found[0].fire([["tea"]])[0].rules) == 1
    with pytest.raises(InputError, match="--baskets"):
        mine([[1, 2], [2, 1]])
    assert len(mine([[1, 2], [2, 1]], baskets=True)) == 2
    with pytest.raises(InputError, match="'price' must be true or false"):
        mine(one_hot.assign(price=2.5), baskets=True)


def test_saved_rules_keep_their_envelope(tmp_path):
    metrics = list(map(wrappings.metric, wrappings.READINGS))
    rules = mine(metrics, envelope="telegraf", entity="machine", ignore="host", target="failure>=1")
    assert [r.id for r in rules] == [r.id for r in mine(wrappings.READINGS, target="failure>=1")]
    rules.save(tmp_path / "rules")
    fired = RuleSet.load(tmp_path / "rules").fire(metrics)
    assert [len(f.rules) for f in fired] == [len(f.rules) for f in rules.fire(metrics)] != [0] * 72


def test_options_that_are_not_set_leave_a_stores_shape_as_it_was():
    stored = {"entity": ["entity"], "time": ["time"], "item": ["item"], "ignore": []}
    stored |= {"exact consequents": [], "targets of windows": []}
    assert {name: value for name, value in Options().shape().items() if value is not None} == stored
    for given_options in (
        {"envelope": "connect"},
        {"tag": "t"},
        {"baskets": True},
        {"quality": "q"},
    ):
        assert Options.of(**given_options).shape() != Options().shape()
    with pytest.raises(InputError, match="--value needs a --tag"):
        EventOptions.of(value="v")


@pytest.mark.parametrize("millis", [1, 9, 100, 300, 700, 1100, 60_000])
@pytest.mark.parametrize("form", ["text", "milliseconds", "nanoseconds"])
def test_a_time_on_an_edge_starts_its_window(millis, form):
    edges = (1773468000_000 // millis + np.arange(300)) * millis
    times = np.stack([edges, edges + millis - 1], axis=1).ravel()
    written = {"text": times.astype("datetime64[ms]").astype(str), "nanoseconds": times * 10**6}
    events = [
        {"entity": 1, "time": t, "n": n // 2}
        for n, t in enumerate(written.get(form, times).tolist())
    ]
    histories = load(events, history=f"{millis}ms")
    assert [key[1] for key in histories] == [(edge + millis) / 1000 for edge in edges.tolist()]
    assert [cells["n", "value", None] for cells in histories.values()] == [
        (n, n) for n in range(300)
    ]


def test_a_computed_float_is_the_fraction_that_it_stands_for():
    for whole in (3, 7, 11, 49, 1013, 999_983):
        for part in (1, 2, whole - 1):
            assert Options.of(support=part / whole).support == Fraction(part, whole)
    assert Options.of(confidence=0.1 * 3).confidence == Fraction(3, 10)
    assert Options.of(support=0.0909091).support == Fraction("0.0909091")
    baskets = [["tea", "milk"], *[["jam"]] * 10]
    assert len(mine(baskets, support=1 / 11)) == 2


@seeded
@given(
    st.text("a=<>`\"' 1", min_size=1, max_size=6).map(str.strip).filter(bool),
    st.sampled_from([None, ">=", "<=", "="]),
)
def test_targets_read_back(name, op):
    target = Target(name, op, 2.0 if op else 0.0)
    assert parse_target(str(target)) == target


def test_a_target_whose_name_holds_an_equals_sign_is_explained():
    assert parse_target("band=x<=30") == Target("band=x<=30")
    with pytest.raises(InputError, match="'`a=b`>=1'"):
        mine([{"a=b": 1, "x": 2}], target="a=b>=1")


def test_avros_packed_types():
    big = AvroReader({"type": "bytes", "logicalType": "big-decimal"})
    assert big.read_message(bytes.fromhex("08 04fb2e 06")) == -1.234
    span = AvroReader({"type": "fixed", "name": "d", "size": 12, "logicalType": "duration"})
    assert span.read_message(struct.pack("<III", 0, 1, 500)) == 86400.5
    assert span.read_message(struct.pack("<III", 1, 0, 0)) is None


def test_avro_keeps_to_the_limits():
    link = {
        "type": "record",
        "name": "link",
        "fields": [{"name": "next", "type": ["null", "link"]}],
    }
    assert AvroReader(link).read_message(b"\2\2\0") == {"next": {"next": {"next": None}}}
    with pytest.raises(InputError, match="nested more than 16 deep"):
        AvroReader(link).read_message(b"\2" * 1_000_000 + b"\0")
    with pytest.raises(InputError, match="take no bytes"):
        AvroReader({"type": "array", "items": {"type": "record", "name": "r", "fields": []}})
    for body in (b"", b"\2\2\0\0", b"\x08"):
        with pytest.raises(InputError, match="does not fit its schema"):
            AvroReader(link).read_message(body)


@seeded
@given(st.binary(max_size=30))
def test_any_bytes_are_avro_or_refused(body):
    kinds = [
        ["null", "float", "string"],
        {"type": "map", "values": "bytes"},
        {"type": "int", "logicalType": "date"},
    ]
    schema = {
        "type": "record",
        "name": "r",
        "fields": [{"name": f"f{n}", "type": k} for n, k in enumerate(kinds)],
    }
    try:
        assert list(AvroReader(schema).read_message(body)) == ["f0", "f1", "f2"]
    except InputError as error:
        assert "does not fit" in str(error)


@pytest.mark.parametrize(
    ("record", "options"),
    [
        ({"tag": "$RT_OFF$", "value": 1, "time": 1}, {"tag": "tag"}),
        ({"op": "d", "before": {"heat": 1}, "after": None}, {}),
    ],
)
def test_inspecting_records_that_hold_no_event_says_so(record, options):
    with pytest.raises(InputError, match="there are no events in the data"):
        inspect([record], **options)
