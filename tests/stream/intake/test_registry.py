"""Messages from Confluent's own serializers, with their schemas in a real registry."""

import base64
import json
import math
import struct
import uuid
from datetime import UTC, date, datetime
from decimal import Decimal
from unittest.mock import patch

import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField
from google.protobuf import message_factory
from hypothesis import given, settings
from hypothesis import strategies as st

from qarma.core import InputError
from qarma.core.events.wrapping.logical_types import UNAVAILABLE
from qarma.stream.intake import batching
from qarma.stream.intake.registry.proto_files import describe_file
from qarma.stream.intake.registry.protobuf import ProtobufReader
from tests.support.intake import by_entity, load, message, take_in
from tests.support.schemas import AVRO, READINGS, as_avro, avro_record, schemas_at, serialize


def test_avro_whose_schema_evolves(registry, client):
    decimal = {"type": "bytes", "logicalType": "decimal", "precision": 5, "scale": 1}
    later = avro_record(
        "Reading",
        failure="boolean",
        heat=decimal,
        mode="string",
        oil_level="double",
        time={"type": "long", "logicalType": "timestamp-micros"},
        entity="string",
        photo="bytes",
    )
    changed = [
        r | {"heat": Decimal(str(r["heat"])), "failure": bool(r["failure"]), "photo": b"12"}
        for r in READINGS[30:]
    ]
    values = as_avro(client, AVRO, READINGS[:30]) + as_avro(client, later, changed)
    taken = take_in(list(map(message, values)), {}, schemas_at(registry))
    assert (taken.errors, taken.histories) == ([], load(READINGS))


@pytest.mark.parametrize("keep", [None, 9, 5, 0], ids=["whole", "cut", "bare", "empty"])
def test_a_long_run_of_one_schema_loses_only_its_bad_message(registry, client, keep):
    readings = [READINGS[0] | {"entity": f"pump-{n}", "heat": n / 2} for n in range(600)]
    values = as_avro(client, AVRO, readings)
    values[400] = values[400][:keep]
    if keep is not None:
        del readings[400]
    taken = take_in(list(map(message, values)), {}, schemas_at(registry))
    assert [letter["offset"] for letter in taken.letters] == ([] if keep is None else [400])
    assert taken.histories == load(readings) and "0x" not in str(taken.errors)


def test_avro_with_references_and_a_key(registry, client):
    state = {"type": "enum", "name": "State", "namespace": "parts", "symbols": ["RUN", "STOP"]}
    motor = avro_record("Motor", heat=["null", "float"], state="parts.State")
    client.register_schema("state", Schema(json.dumps(state), "AVRO"))
    uses_state = [SchemaReference("parts.State", "state", 1)]
    client.register_schema("motor", Schema(json.dumps(motor), "AVRO", uses_state))
    day = {"type": "int", "logicalType": "date"}
    schema = avro_record(
        "Pump", time=day, motor="plant.Motor", more={"type": "map", "values": "float"}
    )
    pump = {"time": date(2026, 3, 14), "motor": {"heat": 0.1, "state": "RUN"}, "more": {"x": 2.3}}
    (value,) = as_avro(client, schema, [pump], [SchemaReference("plant.Motor", "motor", 1)])
    serial, kind = uuid.uuid4(), {"type": "string", "logicalType": "uuid"}
    (key,) = as_avro(client, avro_record("Key", id=kind), [{"id": serial}], part=MessageField.KEY)
    taken = take_in([message(value, key)], {"entity": "kafka:key"}, schemas_at(registry))
    assert taken.histories == load([pump | {"entity": str(serial)}])


def test_debezium_in_avro(registry, client):
    day = {"type": "int", "connect.name": "io.debezium.time.Date"}
    row = avro_record("Value", entity="string", time=day, heat="float")
    schema = avro_record("Envelope", before=["null", row], after=["null", "Value"], op="string")
    written = {"entity": "a", "time": 20526, "heat": 70.3}
    changes = [
        {"before": None, "after": written, "op": "c"},
        {"before": written, "after": None, "op": "d"},
    ]
    messages = [*map(message, as_avro(client, schema, changes)), message(None, b"a")]
    taken = take_in(messages, {"envelope": "debezium"}, schemas_at(registry))
    assert (taken.errors, taken.histories) == ([], load([written | {"time": "2026-03-14"}]))


def register(client, text, kind="PROTOBUF", references=()):
    """The bytes that lead a message of this schema."""
    schema = Schema(text, kind, list(references))
    return b"\0" + client.register_schema(f"s{uuid.uuid4().hex}", schema).to_bytes(4)


def read_all(registry, values, **options):
    sent = [message(value, f"m{number}".encode()) for number, value in enumerate(values)]
    taken = take_in(sent, options, schemas_at(registry))
    assert taken.errors == []
    return [cells for _, cells in sorted(by_entity(taken.histories).items())]


def test_the_last_schema_header_counts(registry, client):
    old, new = avro_record("R", oil="int", rpm="int"), avro_record("R", rpm="int", oil="int")
    (first,), (last,) = (as_avro(client, each, [{"oil": 3, "rpm": 900}]) for each in (old, new))
    headers = [("__value_schema_id", first[:5]), ("__value_schema_id", last[:5])]
    emptied = [headers[0], ("__value_schema_id", None)]
    sent = [message(last[5:], b"a", headers), message(last, b"b", emptied)]
    histories = take_in(sent, {}, schemas_at(registry)).histories
    assert by_entity(histories) == {name: {"oil": 3, "rpm": 900} for name in "ab"}


def test_debeziums_own_types_in_avro(registry, client):
    decimal = avro_record("VariableScaleDecimal", scale="int", value="bytes")
    notes = {"type": "string", "connect.name": "io.debezium.data.Json"}
    peaks = {"type": "array", "items": "VariableScaleDecimal"}
    row = avro_record("Value", heat=["null", decimal], peaks=peaks, notes=notes)
    after = {
        "heat": {"scale": 3, "value": (-4125).to_bytes(2, signed=True)},
        "peaks": [{"scale": 0, "value": bytes([byte])} for byte in UNAVAILABLE.encode()],
        "notes": UNAVAILABLE,
    }
    schema = avro_record("Envelope", after=row, op="string")
    values = as_avro(client, schema, [{"after": after, "op": "u"}])
    assert read_all(registry, values, envelope="debezium") == [{"heat": -4.125}]


def test_avro_that_is_one_value_of_bytes_or_text(registry, client):
    raw, text = register(client, '"bytes"', "AVRO"), register(client, '"string"', "AVRO")
    long, with_length = json.dumps({"rpm": 2}).ljust(70).encode(), b"\x8c\x01"
    values = [raw + b'{"rpm": 1}', raw + with_length + long, text + b'\x14{"rpm": 3}']
    assert read_all(registry, values) == [{"rpm": 1}, {"rpm": 2}, {"rpm": 3}]
    keyed = message({"rpm": 4}, raw + b"fan-1")
    taken = take_in([keyed], {"entity": "kafka:key"}, schemas_at(registry))
    assert by_entity(taken.histories) == {"fan-1": {"rpm": 4}}


def double(field, number):
    return bytes([field << 3 | 1]) + struct.pack("<d", number)


def nested(field, body):
    return bytes([field << 3 | 2, len(body)]) + body


def test_protobuf_indexes_count_what_the_schema_declares(registry, client):
    text = """syntax = "proto3"; message Log { map<string, double> limits = 1;
    message Fan { double rpm = 2; } message Pump { double flow = 2; } }"""
    start = register(client, text)
    values = [start + bytes([4, 0, index * 2]) + double(2, 7) for index in range(3)]
    assert read_all(registry, values) == [{"rpm": 7}, {"flow": 7}, {"flow": 7}]
    # Python's serializer registers a descriptor, and counts the map's entry too.
    fan = describe_file(text, {})[1].FindMessageTypeByName("Log.Fan")
    fan_class = message_factory.GetMessageClass(fan)
    values = serialize(ProtobufSerializer(fan_class, client), [fan_class(rpm=7)])
    assert values[0][5:8] == bytes([4, 0, 2]) and read_all(registry, values) == [{"rpm": 7}]


def test_protobuf_as_registries_print_it(registry, client):
    text = """syntax = "proto3"; package io.confluent.plant; message Log {
      repeated MoreEntry more = 1;
      message MoreEntry { option map_entry = true; string key = 1; optional double value = 2; }
      message Fan { double rpm = 1 [(confluent.field_meta) = { doc: "per minute" }]; }
    }"""
    start = register(client, text)
    client.register_schema("log", Schema(text, "PROTOBUF"))
    references = [SchemaReference("log.proto", "log", 1)]
    passed_on = register(
        client, 'syntax = "proto3"; import public "log.proto";', references=references
    )
    log, fan = b"\0" + nested(1, nested(1, b"oil") + double(2, 3)), b"\4\0\2" + double(1, 900)
    values = [start + log, start + fan, passed_on + log, passed_on + fan]
    assert read_all(registry, values) == [{"more.oil": 3}, {"rpm": 900}] * 2


def test_debeziums_decimal_in_protobuf(registry, client):
    text = """syntax = "proto3"; message Value { VariableScaleDecimal flow = 1;
    VariableScaleDecimal unset = 2;
    message VariableScaleDecimal { int32 scale = 1; bytes value = 2; } }"""
    body = nested(1, b"\x08\x01" + nested(2, (-305).to_bytes(2, signed=True)))
    assert read_all(registry, [register(client, text) + b"\0" + body]) == [{"flow": -30.5}]


SENSORS_PROTO = """syntax = "proto3"; package parts;
message Oil { sint32 level = 1; optional double age = 2; }"""
READING_PROTO = """syntax = "proto3"; package plant;
import "google/protobuf/timestamp.proto";
import "google/protobuf/wrappers.proto";
import "parts/oil.proto";  // import "nothing.proto";
message Other { int32 n = 1; }
message Log {
  message Reading {
    enum Mode { IDLE = 0; LOAD = 1; }
    string entity = 1; google.protobuf.Timestamp time = 2; float heat = 3; bool failure = 4;
    Mode mode = 5; parts.Oil oil = 6; google.protobuf.Int64Value count = 7;
    map<string, double> more = 8; repeated int32 peaks = 9; Reading previous = 10;
  }
}"""


@pytest.fixture(scope="module")
def reading_class():
    _, pool = describe_file(READING_PROTO, {"parts/oil.proto": SENSORS_PROTO})
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("plant.Log.Reading"))


def test_protobuf(registry, client, reading_class):
    time = datetime(2026, 3, 14, 6, 0, 0, 100_000, UTC)
    full = {"heat": 0.1, "failure": True, "mode": "LOAD", "more": {"x": 2.5}, "peaks": [3, 9]}
    deep = {}
    for _ in range(30):
        deep = {"previous": deep}
    sent = [
        reading_class(entity="a", time=time, oil={"level": -2}, count={"value": 0}, **full),
        reading_class(entity="b", time=time),
        reading_class(entity="c", **deep),
    ]
    values = serialize(ProtobufSerializer(reading_class, client), sent)
    taken = take_in(list(map(message, [*values, values[0][:-3]])), {}, schemas_at(registry))
    # A zero is not sent, and is a reading all the same.
    assert taken.histories == load(
        [
            {"entity": "a", "time": time, "oil": {"level": -2}, "count": 0} | full,
            {"entity": "b", "time": time, "heat": 0, "failure": 0, "mode": "IDLE"},
        ]
    )
    assert "nested more than 16" in taken.errors[0] and "does not fit" in taken.errors[1]


def test_protobuf_with_confluents_own_types():
    text = """syntax = "proto3"; import "confluent/meta.proto"; import "google/type/date.proto";
    import "confluent/type/decimal.proto";
    message Row {
      confluent.type.Decimal heat = 1 [(confluent.field_meta) = {doc: "in degrees"}];
      google.type.Date day = 2;
    }"""
    body = bytes.fromhex("00 0a06 0a0202bf 1801 1207 08ea0f 1003 180e")
    assert ProtobufReader(text, {}).read_message(body) == {"heat": 70.3, "day": date(2026, 3, 14)}
    with pytest.raises(InputError, match="cannot be compiled"):
        ProtobufReader("message {", {})
    with pytest.raises(InputError, match="not among its references"):
        ProtobufReader('import "os.proto";', {})


@pytest.fixture(scope="module")
def serialized_reader(reading_class):
    def encoded(file):
        return base64.b64encode(file.serialized_pb).decode()

    file = reading_class.DESCRIPTOR.file
    return ProtobufReader(encoded(file), {"parts/oil.proto": encoded(file.dependencies[2])})


@settings(max_examples=200, deadline=None, derandomize=True)
@given(st.sampled_from([b"", b"\0", b"\4\2\0"]), st.binary(max_size=12))
def test_any_bytes_are_protobuf_or_refused(serialized_reader, start, rest):
    try:
        record = serialized_reader.read_message(start + rest)
    except InputError as error:
        assert "Protobuf" in str(error)
    else:
        assert start != b"\4\2\0" or "failure" in record


def test_json_schema(registry, client):
    day = {"type": "integer", "title": "org.apache.kafka.connect.data.Date"}
    schema = {
        "title": "Row",
        "type": "object",
        "properties": {"time": {"oneOf": [{"type": "null"}, day]}},
    }
    row = {"entity": "a", "time": 20526, "heat": 3}
    messages = list(map(message, serialize(JSONSerializer(json.dumps(schema), client), [row])))
    assert take_in(messages, {}, schemas_at(registry)).histories == load(
        [row | {"time": "2026-03-14"}]
    )
    assert by_entity(take_in(messages, {}).histories) == {"a": {"heat": 3}}


def test_each_kind_of_protobuf_field_keeps_its_place():
    text = """syntax = "proto3";
        message Pump {
            enum State { RUN = 0; STOP = 1; }
            message Empty {}
            message Motor { float heat = 1; }
            optional float unset = 1; State state = 2; optional float oil = 3; Motor motor = 4;
            repeated float peaks = 5; repeated int32 codes = 6; bytes photo = 7; Empty empty = 8;
            Motor spare = 9; repeated float none = 10; double rpm = 11;
        }"""
    pump = message_factory.GetMessageClass(describe_file(text, {})[1].FindMessageTypeByName("Pump"))
    sent = {"state": "STOP", "oil": 0.1, "motor": {"heat": 70.3}, "peaks": [0.1, 2.3], "codes": [7]}
    body = b"\0" + pump(**sent, photo=b"1", empty={}).SerializeToString()
    meant = sent | {"photo": None, "empty": {}, "none": [], "rpm": 0.0}
    assert list(ProtobufReader(text, {}).read_message(body).items()) == list(meant.items())


FLAT_PROTO = """syntax = "proto3";
    import "google/protobuf/timestamp.proto"; import "google/protobuf/wrappers.proto";
    import "google/protobuf/struct.proto"; import "google/type/date.proto";
    message Pump {
        enum State { RUN = 0; STOP = 1; }
        string entity = 1; google.protobuf.Timestamp time = 2; float heat = 3; double rpm = 4;
        optional float oil = 5; State state = 6; google.protobuf.Int64Value count = 7;
        bool failure = 8; bytes photo = 9; oneof level { sint32 steps = 10; string word = 11; }
        google.protobuf.Value free = 12; google.type.Date serviced = 13;
    }
    message Fan { string entity = 1; double flow = 4; }"""


def write_flat_pumps(client, count):
    pool = describe_file(FLAT_PROTO, {})[1]
    pump = message_factory.GetMessageClass(pool.FindMessageTypeByName("Pump"))
    start = register(client, FLAT_PROTO) + b"\0"
    some = [{"oil": 0.0, "steps": -3}, {"word": "low", "count": {"value": 0}}, {"oil": 0.1}]

    def write(n, **odd):
        fields = {"entity": f"pump-{n}", "time": {"seconds": 1773468000 + n}, "heat": n / 10}
        fields |= {"state": n % 2, "failure": n % 7 == 0, "photo": b"12"} | some[n % 3]
        return start + pump(**fields | odd).SerializeToString()

    return list(map(write, range(count))), write


def take_in_both_ways(registry, values):
    """Returns what is taken in, and how many messages were read alone."""
    messages = list(map(message, values))
    with patch.object(batching, "_LEAST_TOGETHER", math.inf):
        expected = take_in(messages, {}, schemas_at(registry))
    with patch.object(
        ProtobufReader, "read_message", autospec=True, side_effect=ProtobufReader.read_message
    ) as read:
        taken = take_in(messages, {}, schemas_at(registry))
    assert taken == expected
    return taken, read.call_count


def test_flat_protobuf_is_read_a_field_at_a_time(registry, client):
    values, _ = write_flat_pumps(client, 2048)
    taken, alone = take_in_both_ways(registry, values)
    assert len(taken.histories) == 2048 and alone < 600


@pytest.mark.parametrize(
    ("odd", "is_refused"),
    [
        ({"heat": math.nan, "rpm": math.inf}, False),
        ({"state": 9}, False),
        ({"free": {"struct_value": {"fields": {"deep": {"number_value": 2}}}}}, False),
        ({"serviced": {"year": 2026, "month": 13, "day": 1}}, True),
        ({"entity": ""}, True),
    ],
    ids=str,
)
def test_an_odd_field_among_flat_protobuf_is_read_as_it_is_alone(registry, client, odd, is_refused):
    values, write = write_flat_pumps(client, 1024)
    values[900] = write(900, **odd)
    taken, _ = take_in_both_ways(registry, values)
    assert [letter["offset"] for letter in taken.letters] == [900] * is_refused


def test_other_types_and_schemas_among_flat_protobuf_keep_their_own_fields(registry, client):
    pumps, _ = write_flat_pumps(client, 1024)
    as_fans = [own[:5] + b"\2\2" + nested(1, b"fan") + double(4, 7) for own in pumps[:257]]
    later = register(client, FLAT_PROTO.replace("bytes photo = 9", "double shake = 19"))
    evolved = [later + own[5:] for own in pumps] * 2
    cut = pumps[0][:-3]
    taken, _ = take_in_both_ways(registry, [*pumps, *evolved, *as_fans, *pumps, cut, *pumps])
    found = by_entity(taken.histories)
    assert found["fan"] == {"flow": 7} and found["pump-5"]["shake"] == 0
    assert len(taken.errors) == 1 and "does not fit" in taken.errors[0]
