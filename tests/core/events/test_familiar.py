"""The quick way of mapping gives the events and the refusals of the plain one."""

import math
from datetime import datetime
from decimal import Decimal
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qarma.core import InputError
from qarma.core.events import familiar, times
from qarma.core.events.mapping import MAX_FIELDS, MAX_NESTING, Mapper
from qarma.core.events.options import EventOptions
from qarma.stream.intake.vocabulary import Vocabulary

seeded = settings(max_examples=100, deadline=None, derandomize=True)

NUMBERS = st.sampled_from([1.5, -2.25, 0, 7, True, False])
TIMES = st.sampled_from([5, 5.5, 1767571200123, "2026-01-05T10:00:00Z", "2026-10-25 02:30:00"])
ODD = st.sampled_from(
    [
        *[None, math.nan, math.inf, 2**53 + 1, 10**400, Decimal("2.5"), np.float32(0.5)],
        *["run", " run ", "", "N/A", "12.5", "007", "true", "\ud800", "x" * 1001, np.str_("007")],
        *[[], [1, "run", None], [[1], {"a": 2}], (1, 2), {}, {"a": 1}, b"1", datetime(2026, 1, 5)],
    ]
)
KEYS = st.sampled_from(["a", "b", "c", " a", "a.b", "a=run", "", "note", "end", "item", "Time", 3])
PLAIN = NUMBERS | NUMBERS | st.sampled_from(["run", "stop"])
FIELDS = st.dictionaries(KEYS, PLAIN | st.dictionaries(KEYS, PLAIN, max_size=3), max_size=4)
HEADS = st.fixed_dictionaries(
    {}, optional={"entity": st.sampled_from(["m", 1, 1.0]), "time": TIMES}
)


@st.composite
def streams(draw):
    """Records of a few shapes in turns, with an odd value here and there."""
    shapes = draw(st.lists(st.builds(dict.__or__, HEADS, FIELDS), min_size=1, max_size=3))
    rng, odd = draw(st.randoms(use_true_random=True)), draw(st.lists(ODD | NUMBERS, min_size=1))

    def disturb(value):
        if rng.random() < 0.06:
            return rng.choice(odd)
        return {k: disturb(v) for k, v in value.items()} if type(value) is dict else value

    return [(disturb(rng.choice(shapes)), rng.choice([b"k", b"k", None])) for _ in range(60)]


@pytest.fixture(autouse=True, scope="module")
def _remember_shapes_soon():
    with patch.object(familiar, "_REMEMBER_ONE_IN", 2):
        yield


def map_all(records, options=None, limit=1000, **more):
    """Returns all that can be seen of the result, and how many records went the plain way."""
    mapper, seen = Mapper(EventOptions(**options or {}), Vocabulary(limit).admit, **more), []
    with patch.object(mapper, "_add_any", wraps=mapper._add_any) as plain:
        for position, (record, key) in enumerate(records):
            try:
                mapper.add(record, position, key)
            except InputError as error:
                seen.append((position, type(error), str(error)))
            if position % 25 == 24 or position == len(records) - 1:
                e = mapper.finish()
                cells = (e.cell_event.tolist(), e.cell_column.tolist(), e.cell_value.tolist())
                heads = [own.tobytes() for own in (e.entity, e.time, e.position, e.is_transaction)]
                seen.append((e.entities, e.columns, heads, sorted(zip(*cells, strict=True))))
    return seen, plain.call_count


def check(records, *arguments, **more):
    quick, plain_count = map_all(records, *arguments, **more)
    with patch.object(Mapper, "_add_familiar", return_value=False):
        assert quick == map_all(records, *arguments, **more)[0]
    return plain_count


@pytest.mark.parametrize(
    ("options", "more"),
    [
        ({}, {}),
        ({"ignore": ("note", "a.b"), "failure_end": "end", "timezone": "Europe/Berlin"}, {}),
        ({"entity": ("a.b", "entity")}, {"needs_time": True, "facts": ["c"]}),
        ({}, {"exact": ["a", "b.a"], "limit": 6}),
    ],
    ids=str,
)
@seeded
@given(records=streams())
def test_both_ways_agree(options, more, records):
    check(records, options, **more)


def test_ordinary_readings_go_the_quick_way():
    records = [
        {"time": f"2026-01-05T10:{n % 60:02}:00Z", "heat": [1.5, 2, None][n % 3], "failure": n % 2}
        | {"state": ["run", "stop"][n % 2], "motor": {"rpm": n, "peaks": [n, 1.5]}, f"s{n % 2}": n}
        for n in range(200)
    ]
    assert check([(record, b"pump") for record in records], exact=["failure"]) <= 3


def test_the_limits_hold_for_familiar_fields():
    def nest(depth):
        return {"a": nest(depth - 1) if depth > 1 else None}

    wide = [{"a": [1] * count} for count in (1, 1, MAX_FIELDS, 1, MAX_FIELDS + 1)]
    deep = [nest(depth) for depth in (MAX_NESTING, MAX_NESTING + 1)]
    for records in (wide, deep, [{"x" * 1001: {}}]):
        check([(record, b"pump") for record in records])


def test_ever_new_shapes_are_not_all_remembered(monkeypatch):
    monkeypatch.setattr(familiar, "_MOST_REMEMBERED", 30)
    mapper = Mapper(EventOptions())
    for number in range(100):
        mapper.add({"entity": "a", "heat": 1, f"unset{number}": None}, number)
    assert len(mapper.finish().cell_value) == 100
    assert len(mapper._familiar._shapes) < 10


@seeded
@given(
    st.integers(-10, 10**12) | st.floats() | st.from_regex(r"[ 12]\d{3}-\d\d-[-\deT :.Z+]{0,16}"),
)
def test_the_short_cuts_for_times_change_nothing(value):
    def read(value):
        try:
            return repr(times.as_time(value))
        except InputError:
            return None

    # numpy's types take no short cut.
    assert read(value) == read(np.str_(value) if type(value) is str else np.float64(value))
    assert times.as_time(25570, "serial") == 86400


def test_long_names_are_not_remembered():
    mapper = Mapper(EventOptions())
    for number in range(5):
        mapper.add({"entity": "a" + " " * (5000 + number), "heat": 1}, number)
    assert mapper.finish().entities == ["a"] and not mapper._names
