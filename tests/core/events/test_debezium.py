"""What Debezium's connectors really send: placeholders, bare rows, snapshots and MongoDB's JSON."""

import base64
import json

import pytest

from qarma.core import InputError
from tests.support.intake import by_entity, load, message, take_in

PLACEHOLDER = "__debezium_unavailable_value"
COPIED_AT = 1773468000000


def change(after, op="c", **source):
    return {"before": None, "after": after, "op": op, "source": {"ts_ms": COPIED_AT} | source}


def load_changes(changes, said=None, **options):
    return load(changes, said, envelope="debezium", **options)


@pytest.mark.parametrize(
    "unchanged",
    [
        PLACEHOLDER,
        [PLACEHOLDER],
        list(PLACEHOLDER.encode()),
        list(map(float, PLACEHOLDER.encode())),
        [base64.b64encode(bytes([byte])).decode() for byte in PLACEHOLDER.encode()],
        base64.b64encode(PLACEHOLDER.encode()).decode(),
        ["b68a35a7-17ad-35b3-af2a-ae46edb4545a"],
        {PLACEHOLDER: PLACEHOLDER},
        f'{{"{PLACEHOLDER}":"{PLACEHOLDER}"}}',
    ],
)
def test_a_value_that_an_update_left_alone_is_missing(unchanged):
    row = {"entity": "a", "large": unchanged, "spectrum": list(range(len(PLACEHOLDER)))}
    assert by_entity(load_changes([change(row, "u")])) == {"a": {"spectrum": 27}}


def test_a_flattened_row_needs_no_notes():
    row = {"entity": "a", "op": "weld", "source": "plc", "rpm": 900}
    schema = {"type": "struct", "fields": []}
    for sent in (row, {"schema": schema, "payload": row}):
        assert load_changes([sent]) == load([row])
    with pytest.raises(InputError, match="seems to need --envelope telegraf"):
        load_changes([{"fields": {"rpm": 900}, "tags": {}}])
    with pytest.raises(InputError, match="needs a Debezium change event"):
        load_changes([change(row, "?")])


@pytest.mark.parametrize(
    "wrap",
    [
        lambda row: change(row, "r"),
        lambda row: change(row, "c", snapshot="true"),
        lambda row: row | {"__op": "r", "__source_ts_ms": COPIED_AT},
    ],
)
def test_the_rows_of_a_snapshot_stay_apart(wrap):
    rows, said = [{"entity": "a", "at": 5 + n, "rpm": n} for n in range(3)], []
    assert len(load_changes(list(map(wrap, rows)), said)) == 3
    assert "snapshot" in said[0] and "--time" in said[0]
    taken = take_in([message(wrap(row)) for row in rows], {"envelope": "debezium"})
    assert len(taken.histories) == 3 and "snapshot" in taken.notices[0]
    assert load_changes(list(map(wrap, rows)), said := [], time="at") == load(rows, time="at")
    assert said == []


@pytest.mark.parametrize("snapshot", ["false", False, None, ""])
def test_a_change_has_the_databases_time(snapshot):
    (key,) = load_changes([change({"entity": "a", "rpm": 1}, snapshot=snapshot)])
    assert key[1] == COPIED_AT / 1000


@pytest.mark.parametrize(
    "when", [1773468060000, {"$numberLong": "1773468060000"}, "2026-03-14T06:01:00Z"]
)
def test_mongodbs_extended_json(when):
    document = {
        "_id": {"$oid": "65f0"},
        "at": {"$date": when},
        "starts": {"$numberLong": "12"},
        "motor": {"heat": [{"$numberDecimal": "70.25"}, {"$numberDouble": "NaN"}]},
        "photo": {"$binary": "AAE=", "$type": "00"},
    }
    plain = {"entity": "65f0", "time": 1773468060, "starts": 12, "motor.heat": 70.25}
    changes = [change(json.dumps(document))]
    assert load_changes(changes, entity="_id", time="at") == load([plain])
    assert load_changes(changes, entity="_id.$oid", time="at") == load([plain])


def test_broken_extended_json_names_its_place():
    with pytest.raises(InputError, match=r"row 1: the field 'motor\.starts' has"):
        load_changes([change('{"motor": {"starts": {"$numberLong": "many"}}}')])


def test_the_end_of_a_day_is_the_start_of_the_next():
    row = {"entity": "a", "day": "2026-03-14", "clock": "24:00:00", "rpm": 1}
    expected = load([{"entity": "a", "time": "2026-03-15", "rpm": 1}])
    assert load([row], time="day", time_of_day="clock") == expected
