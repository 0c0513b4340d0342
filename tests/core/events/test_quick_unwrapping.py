"""The quick ways to open messages give what the plain ones do."""

from unittest.mock import patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qarma.core.events.options import EventOptions
from qarma.core.events.wrapping import line_protocol, unwrapper
from qarma.core.events.wrapping.unwrapper import Unwrapper

seeded = settings(max_examples=200, deadline=None, derandomize=True)

VALUES = st.sampled_from(
    [
        *["1", "-0", "-0.0", "1.5", "1e5", "1e999", "007", ".5", "+1", "9007199254740993", "null"],
        *["3i", "-3i", "-3u", "3u", "1.5i", "t", "F", "true", "False", "fine", '"a b"', '""'],
    ]
) | st.floats().map(repr)
FIELDS = st.lists(
    st.tuples(st.sampled_from(["a", "b", "ci", "é"]), VALUES).map("=".join), max_size=4
)
SIGNS = st.sampled_from([*',= "\\\t\n:{}i1-\ud800\xa0', ""])


@seeded
@given(st.sampled_from(["m", "m,a=b,c=d"]), FIELDS, st.sampled_from(["", " 5", " -0"]), SIGNS)
def test_a_simple_point_is_read_as_any_other(head, fields, end, sign):
    point = f"{head} {','.join(fields)}{end}"
    damaged = [
        point[:at] + sign + point[at + gone :] for at in range(len(point)) for gone in (0, 1)
    ]
    for each in [point, *damaged]:
        if simple := line_protocol._parse_simple_point(each):
            assert repr(simple) == repr(line_protocol._parse_any_point(each))


def test_an_ordinary_point_is_simple():
    assert line_protocol._parse_simple_point('m,a=b x=1.5,n=3i,on=T,state="at rest" 5') == {
        "name": "m",
        "tags": {"a": "b"},
        "fields": {"x": 1.5, "n": 3, "on": True, "state": "at rest"},
        "timestamp": 5,
    }


@pytest.mark.parametrize(
    ("options", "tags", "fields", "record"),
    [
        ({}, ["entity"], ["x"], {"entity": "tag", "x": "field", "time": "at"}),
        ({}, ["x"], ["x", "value"], {"tags.x": "tag", "x": "field", "m": "field", "time": "at"}),
        ({}, [], ["time"], {"fields.time": "field", "time": "at"}),
        ({"entity": ("name",)}, [], ["value"], {"value": "field", "name": "m", "time": "at"}),
        (
            {"name_by_measurement": True, "time": ("t",)},
            [],
            ["x", "t"],
            {"m.x": "field", "t": "field"},
        ),
    ],
)
def test_metrics_of_one_shape_keep_their_own_values(options, tags, fields, record):
    unwrap = Unwrapper(EventOptions(envelope="telegraf", **options)).unwrap
    for turn in "12":
        metric = {"name": "m", "timestamp": f"at{turn}"}
        metric["tags"] = dict.fromkeys(tags, f"tag{turn}")
        metric["fields"] = dict.fromkeys(fields, f"field{turn}")
        assert unwrap(metric) == [{n: v if v == "m" else v + turn for n, v in record.items()}]


KEYS = st.sampled_from(["device", "id", "time", "x"])
NESTED = st.recursive(
    st.integers(0, 2) | st.none(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=8,
)


@seeded
@given(st.dictionaries(KEYS, NESTED))
def test_only_a_record_with_an_array_is_split(record):
    unwrap = Unwrapper(EventOptions(entity=("device.id",))).unwrap
    quick = unwrap(record)
    with patch.object(unwrapper, "has_no_arrays", return_value=False):
        assert quick == unwrap(record)
