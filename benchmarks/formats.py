"""How fast a worker takes in each format, as ratios within one run."""

import json
import statistics
from collections.abc import Callable, Iterator
from typing import Any

import orjson
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import message_factory

from benchmarks.common import run, scratch, show
from benchmarks.feeding import SENSORS, sensor_readings
from benchmarks.service import measure_cpu, start_broker
from qarma.stream.intake.registry.proto_files import describe_file
from tests.support.registries import real_registry
from tests.support.service import Topics

Encode = Callable[[dict[str, Any]], bytes]

READINGS, TURNS = 60_000, 3


def make_avro(client: Any, kind: str) -> Encode:
    kinds = {"entity": "string", "time": "long", "failure": "boolean"} | dict.fromkeys(
        SENSORS, kind
    )
    fields = [{"name": name, "type": own} for name, own in kinds.items()]
    serializer = AvroSerializer(
        client, json.dumps({"type": "record", "name": "r", "fields": fields})
    )
    context = SerializationContext(f"avro-{kind}", MessageField.VALUE)
    return lambda event: serializer(event, context)


def make_protobuf(client: Any) -> Encode:
    fields = "".join(f"double {name} = {number};" for number, name in enumerate(SENSORS, 4))
    text = f"string entity = 1; int64 time = 2; bool failure = 3; {fields}"
    _, pool = describe_file(f'syntax = "proto3"; message Reading {{ {text} }}', {})
    reading = message_factory.GetMessageClass(pool.FindMessageTypeByName("Reading"))
    serializer = ProtobufSerializer(reading, client)
    context = SerializationContext("protobuf", MessageField.VALUE)
    return lambda event: serializer(reading(**event), context)


def as_metric(event: dict[str, Any]) -> bytes:
    fields = {name: event[name] for name in (*SENSORS, "failure")}
    tags = {"entity": event["entity"]}
    return orjson.dumps({"name": "m", "tags": tags, "fields": fields, "timestamp": event["time"]})


def as_point(event: dict[str, Any]) -> bytes:
    fields = ",".join(f"{name}={event[name]}" for name in (*SENSORS, "failure"))
    return f"m,entity={event['entity']} {fields} {event['time']}".encode()


def intake_rows() -> Iterator[tuple[str, str, str]]:
    """The formats take turns, so that all meet the same host."""
    with scratch() as folder, real_registry(folder) as url, start_broker() as (broker, make):
        client = SchemaRegistryClient({"url": url})
        flags = {
            "plain": (),
            "registry": ("--schema-registry", url),
            "telegraf": ("--envelope", "telegraf"),
            "influx": ("--envelope", "influx"),
        }
        services = {name: make(Topics(broker), *own).start() for name, own in flags.items()}
        formats = {
            "Flat JSON": ("plain", orjson.dumps),
            "Avro, doubles": ("registry", make_avro(client, "double")),
            "Avro, floats": ("registry", make_avro(client, "float")),
            "Protobuf": ("registry", make_protobuf(client)),
            "Telegraf's JSON": ("telegraf", as_metric),
            "Line protocol": ("influx", as_point),
        }
        seconds: dict[str, list[float]] = {name: [] for name in formats}
        for turn in range(TURNS + 1):  # the first one warms up
            for number, (name, (kind, encode)) in enumerate(formats.items()):
                first = (turn * len(formats) + number) * READINGS
                values = list(map(encode, sensor_readings(READINGS if turn else 2000, first)))
                seconds[name].append(measure_cpu(services[kind], values))
        rates = {name: READINGS / statistics.median(own[1:]) for name, own in seconds.items()}
        for name, rate in rates.items():
            yield name, f"{rate:,.0f}", f"{rate / rates['Flat JSON']:.2f}×"


if __name__ == "__main__":
    header = ["Format", "Readings for each processor second", "Against flat JSON"]
    run({"intake": lambda: show("Intake of 20 sensors, by format", header, intake_rows())})
