"""Keys, headers and envelopes on Kafka, and `qarma inspect` on a topic."""

import json
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qarma.core import InputError, mine
from qarma.core.options import Options
from tests.support import wrappings
from tests.support.commands import qarma
from tests.support.intake import by_entity, load, message, propose, read_flags, run, take_in
from tests.support.wrappings import READINGS, millis, sensors

CONNECT_KEY = {"type": "struct", "fields": [{"field": "machine", "type": "string"}]}


@pytest.mark.parametrize(
    ("key", "field"),
    [
        (b"jk", "kafka:key"),
        (b'"jk"', "kafka:key"),
        (b'{"machine": "jk"}', "kafka:key"),
        (b'{"site": 1, "id": {"machine": "jk"}}', "kafka:key.id.machine"),
        (b'{"schema": {"type": "string"}, "payload": "jk"}', "kafka:key"),
        (
            json.dumps({"schema": CONNECT_KEY, "payload": {"machine": "jk"}}).encode(),
            "kafka:key.machine",
        ),
        (b"Struct{site=1,machine=jk}", "kafka:key.Machine"),
        (b'\0\0\0\0\7{"machine": "jk"}', "kafka:key"),
        (b"other", "kafka:header.machine-id"),
    ],
)
def test_the_entity_and_the_time_from_outside_the_value(key, field):
    sent = message({"heat": 3}, key, [("trace", b"\xff"), ("Machine-Id", b"jk")], 1773468000100)
    taken = take_in([sent], {"entity": field, "time": "kafka:timestamp"})
    assert taken.histories == load([{"entity": "jk", "time": "2026-03-14T06:00:00.1", "heat": 3}])
    assert taken.notices == []


def test_a_key_that_is_not_one_name_is_explained():
    sent = [message({"heat": 3}, b'{"site": 1, "machine": "jk"}')]
    unasked = take_in(sent, {})
    assert list(by_entity(unasked.histories)) == ['{"site": 1, "machine": "jk"}']
    assert "--entity kafka:key" in unasked.notices[0]
    assert "'kafka:key.machine'" in take_in(sent, {"entity": "kafka:key"}).errors[0]
    assert "'kafka:header.id' is missing" in take_in(sent, {"entity": "kafka:header.id"}).errors[0]
    with pytest.raises(InputError, match=r"kafka:header\.NAME"):
        take_in(sent, {"entity": "kafka:headers"})


def test_a_tag_in_the_key_names_no_machine():
    bare = [message(4.5, b"heat"), message(b'"idle"', b"mode")]
    rows = [
        message({"tag": "heat", "value": 4.5}, b"heat"),
        message({"tag": "mode", "value": "idle"}),
    ]
    for sent, tag in ((bare, "kafka:key"), (rows, "tag")):
        histories = take_in(sent, {"tag": tag, "time": "kafka:timestamp"}).histories
        assert by_entity(histories) == {"machine": {"heat": 4.5, "mode=idle": 0}}
        assert len(histories) == 1


def binary_cloudevent(reading):
    event = wrappings.cloudevent(reading)
    headers = [(f"ce_{name}", value.encode()) for name, value in event.items() if name != "data"]
    return message(event["data"], headers=[*headers, ("content-type", b"application/json")])


def test_cloudevents_in_both_modes():
    structured = [("content-type", b"Application/CloudEvents+json"), ("ce_id", b"1")]
    sent = [*map(binary_cloudevent, READINGS[:9])]
    sent += [message(wrappings.cloudevent(r), headers=structured) for r in READINGS[9:]]
    assert take_in(sent, {"envelope": "cloudevents"}).histories == load(READINGS)
    assert "--envelope cloudevents" in take_in(sent[:1], {}).notices[0]


GOOD = READINGS[0]
BAD_DECIMAL = wrappings.connect(GOOD)
BAD_DECIMAL["payload"]["heat"] = "not base64"


@pytest.mark.parametrize(
    ("options", "good", "bad", "cause"),
    [
        (
            {"envelope": "telegraf"},
            wrappings.metric(GOOD),
            wrappings.cloudevent(GOOD),
            "--envelope cloudevents",
        ),
        ({"envelope": "influx"}, wrappings.point(GOOD).encode(), b"plc heat=hot", "not 'hot'"),
        ({"envelope": "cloudevents"}, wrappings.cloudevent(GOOD), {"heat": 1}, "'specversion'"),
        (
            {"envelope": "cloudevents"},
            wrappings.cloudevent(GOOD),
            wrappings.cloudevent(GOOD, data_base64="AAAA"),
            "does not hold JSON",
        ),
        ({"envelope": "connect"}, wrappings.connect(GOOD), BAD_DECIMAL, "is no org.apache"),
        (
            {"envelope": "debezium"},
            {"op": "c", "after": {"x": 1}},
            {"op": "u", "after": None},
            "must be a row",
        ),
        ({"events_in": "rows"}, {"rows": [{"x": 1}]}, {"row": []}, "no field 'rows'"),
        ({"tag": "tag"}, {"tag": "x", "value": 1}, {"value": 1}, "no tag"),
        ({"tag": "tag"}, {"tag": "x", "value": 1}, {"tag": "x", "v": 1}, "--value"),
        (
            {"tag": "tag"},
            {"tag": "x", "value": 1},
            {"tag": "time", "value": 1},
            "taken for the time",
        ),
        ({"baskets": True}, b"tea, milk", {"tea": 2.5}, "true or false"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_what_does_not_fit_its_shape_is_a_dead_letter(options, good, bad, cause):
    taken = take_in([message(bad, b"k"), message(good, b"k")], options)
    (letter,) = taken.letters
    assert cause in letter["error"] and letter["offset"] == 0 and len(taken.histories) == 1


def test_mqtt_and_opc_ua_as_telegraf_sends_them():
    lines = [
        "oil,machine=fan value=3 1773468001000000000",
        r'opcua,id=ns\=2;s\=A,machine=fan heat=70,Quality="OK (0x0)" 1773468002000000000',
        r'opcua,id=ns\=2;s\=B,machine=fan rpm=0,Quality="StatusBad (0x80000000)" 1773468003',
    ]
    flags = {"entity": "machine", "history": "1m", "quality": "Quality", "ignore": "id"}
    taken = take_in([message(line.encode()) for line in lines], {"envelope": "influx"} | flags)
    assert len(taken.histories) == 1
    assert by_entity(taken.histories) == {"fan": {"oil": 3, "heat": 70}}


def test_a_binary_cloudevent_in_plain_text():
    attributes = {"specversion": "1.0", "id": "1", "source": "s", "type": "t", "subject": "fan"}
    headers = [(f"ce_{name}", value.encode()) for name, value in attributes.items()]
    sent = [
        message(value, headers=[*headers, ("Content-Type", kind)])
        for value, kind in (
            (b"stopped", b"text/plain"),
            ("öl".encode("latin-1"), b"text/plain; charset=ISO-8859-1"),
            (b'{"rpm": 900}', b"text/plain"),
            (b"stopped", b"application/json"),
            (b"\xff", b"text/plain"),
        )
    ]
    sent.append(message(attributes | {"datacontenttype": "text/plain", "data_base64": "b2Zm"}))
    taken = take_in(sent, {"envelope": "cloudevents"})
    expected = {"value=stopped": 0, "value=öl": 0, "rpm": 900, "value=off": 0}
    assert by_entity(taken.histories) == {"fan": expected}
    assert "not valid JSON" in taken.errors[0] and "not text in utf-8" in taken.errors[1]


def test_one_bad_part_does_not_cost_its_batch():
    batches = {
        "influx": b"m,entity=a x=1\nm,entity=b x=\nm,entity=c x=3\n",
        "telegraf": {
            "metrics": [
                {"tags": {"entity": e}, "fields": f}
                for e, f in (("a", {"x": 1}), ("b", 2), ("c", {"x": 3}))
            ]
        },
    }
    for envelope, batch in batches.items():
        taken = take_in([message(batch)], {"envelope": envelope})
        assert by_entity(taken.histories) == {"a": {"x": 1}, "c": {"x": 3}}
        assert [letter["index"] for letter in taken.letters] == [1]


def test_the_limits_hold_in_each_shape():
    deep = {"x": 1}
    for _ in range(40):
        deep = {"inner": deep}
    wide = {f"f{n}": 1 for n in range(10_001)}
    cases = [
        ({"envelope": "influx"}, b"m x=1\n" * 32_769, "the limit is 32,768"),
        ({"envelope": "influx"}, b"m x=1" + b" " * (4 << 20), "bytes; the limit"),
        (
            {"envelope": "influx"},
            b"m " + ",".join(f"{n}=1" for n in wide).encode(),
            "10,000 values",
        ),
        ({"envelope": "telegraf"}, {"fields": deep}, "16 deep"),
        ({"envelope": "debezium"}, {"op": "c", "after": deep}, "16 deep"),
        ({"tag": "tag"}, {"tag": "x", "value": 1} | deep, "16 deep"),
        ({"tag": "m.n"}, {"m": [{"n": name, "value": 1} for name in wide]}, "10,000 values"),
        ({"events_in": "rows"}, {"rows": [{}] * 32_769}, "the limit is 32,768"),
        ({"events_in": "rows"}, {"rows": [{}] * 30_000, "more": [1] * 9000}, "would repeat"),
        ({"baskets": True}, list(wide), "10,000 values"),
    ]
    for options, value, cause in cases:
        (error,) = take_in([message(value, b"k")], options).errors
        assert cause in error


SHAPED = [
    ({"envelope": "telegraf", "name_by_measurement": True}, {"metrics": [wrappings.metric(GOOD)]}),
    ({"envelope": "cloudevents", "entity": "source"}, wrappings.cloudevent(GOOD)),
    ({"envelope": "connect", "time": "taken"}, wrappings.connect(GOOD)),
    ({"envelope": "debezium"}, wrappings.with_schema(next(wrappings.changes(wrappings.row)))),
    (
        {"envelope": "debezium"},
        {"x": {"scale": 1, "value": "AA=="}, "__op": "c", "__deleted": "false"},
    ),
    (
        {"events_in": "values", "tag": "id", "value": "v", "quality": "q"},
        wrappings.gateway_message([GOOD]),
    ),
    (
        {"tag": "values.id", "value": "v", "time": "t"},
        wrappings.gateway_message([GOOD]),
    ),
    ({"entity": "values.id"}, wrappings.gateway_message([GOOD])),
    ({"time": "day", "time_of_day": "clock"}, {"day": "14.03.2026", "clock": "6:00", "x": 1}),
    ({"baskets": True}, {"items": ["tea", 3], "jam": True}),
    ({}, wrappings.metric(GOOD)),
    ({}, wrappings.gateway_message([GOOD])),
]
STRANGE = [
    None,
    True,
    -1,
    10**400,
    1e308,
    "",
    "x",
    "struct",
    "\ud800",
    [],
    [[]],
    [None],
    {},
    {"a": {}},
]


def damage(value, rng):
    if rng.random() < 0.06:
        return rng.choice(STRANGE)
    if isinstance(value, dict):
        return {name: damage(inner, rng) for name, inner in value.items() if rng.random() > 0.03}
    return [damage(inner, rng) for inner in value] if isinstance(value, list) else value


@pytest.mark.parametrize(("options", "good"), SHAPED, ids=range(len(SHAPED)))
def test_a_damaged_message_never_stops_intake(options, good):
    rng = random.Random(0)
    for _ in range(10):
        sent = [message(damage(good, rng), b"k") for _ in range(60)]
        taken = take_in([*sent, message(good, b"last")], options)
        assert taken.histories and all(letter["offset"] < 60 for letter in taken.letters)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.binary(max_size=12) | st.text('{}":,a1 Struc=', max_size=12).map(str.encode))
def test_any_key_names_an_entity_or_is_refused(key):
    sent = [message({"x": 1}, start + key) for start in (b"", b'{"a":', b"Struct{")]
    taken = take_in(sent, {"entity": "kafka:key"})
    assert len(taken.histories) + len(taken.letters) == 3


def test_the_deepest_json_that_parses_never_stops_intake():
    for depth in range(700, 1000, 12):
        deep = "[" * depth + "]" * depth
        rows = f'[{{"entity": {deep}, "tag": "a", "value": {deep}}}, {{"x": {deep}}}]'
        sent = [message(f'{{"rows": {rows}, "a": {deep}}}'.encode(), b"k")]
        for options in ({}, {"events_in": "rows", "tag": "tag"}, {"entity": "rows.entity"}):
            taken = take_in(sent, options)
            assert taken.errors and not taken.histories


def send(topics, messages):
    topics.create("events", 2)
    with topics.producer() as producer:
        for each in messages:
            producer.send(
                topics.name("events"),
                each.value,
                each.key,
                list(each.headers),
                timestamp_ms=each.timestamp,
            )
        producer.flush()


def keyed(reading):
    key = json.dumps({"site": "north", "machine": reading["entity"]}).encode()
    return message(sensors(reading), key, timestamp=millis(reading))


def with_header(reading):
    headers = [("device-id", reading["entity"].encode())]
    return message(sensors(reading) | {"ts": millis(reading)}, headers=headers)


def flat(reading):
    return message(reading | {"time": millis(reading)}, reading["entity"].encode())


TOPICS = {
    "flat": map(flat, READINGS),
    "key": map(keyed, READINGS),
    "header": map(with_header, READINGS),
    "cloudevents": map(binary_cloudevent, READINGS),
    "influx": (message(wrappings.point(reading).encode()) for reading in READINGS),
    "long": (
        message({"asset": r["entity"], "tag": tag, "value": value}, timestamp=millis(r))
        for r, tag, value in wrappings.long_rows(READINGS)
    ),
}


@pytest.mark.parametrize("shape", TOPICS)
def test_inspect_samples_a_topic_and_commits_nothing(topics, shape):
    sent = list(TOPICS[shape])
    send(topics, sent)
    with topics.admin() as admin:
        groups, names = {group["group_id"] for group in admin.list_groups()}, topics.names()
        words = propose(*topics.flags)
        # The groups of earlier tests may change their state, or expire, meanwhile.
        assert {group["group_id"] for group in admin.list_groups()} <= groups
        assert topics.names() == names
    assert words[:5] == ["serve", *topics.flags]
    assert take_in(sent, read_flags(words).get(Options)).histories == load(READINGS)


def test_inspect_needs_a_topic_with_messages(any_topics):
    with pytest.raises(InputError, match="there is no topic"):
        run("inspect", *any_topics.flags)
    any_topics.create("events", 1)
    with pytest.raises(InputError, match="holds no messages"):
        run("inspect", *any_topics.flags)
    any_topics.send([{"pump": "a", "time": 1, "x": 1}])
    assert propose(*any_topics.flags)[-2:] == ["--entity", "pump"]
    with pytest.raises(InputError, match="--broker"):
        run("inspect")


def test_a_service_reads_what_produce_sends(topics, services, tmp_path):
    (path := tmp_path / "changes.jsonl").write_text(wrappings.FILES["debezium"])
    qarma("produce", path, *topics.flags)
    topics.send([None, {"heat": 1}])
    flags = propose(*topics.flags)[5:]
    service = services(topics, *flags).start()
    service.wait_for(lambda status: status["rejected"] == 1)
    assert service.remine()["events"] == len(READINGS)
    options = read_flags(["serve", *flags]).get(Options)
    chosen = {name: getattr(options, name) for name in ("horizon", "lead", "derive")}
    expected = mine(READINGS, target="failure>=1", **chosen)
    assert {rule["id"] for rule in service.rules()} == {rule.id for rule in expected} != set()
    service.stop()
    assert "envelope was 'debezium' and is now not set" in service.refusal("--entity", "asset")
