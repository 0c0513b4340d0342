"""How fast a worker takes in each format, beside the last release in the same run."""

import json
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from typing import Any

import orjson
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import message_factory

from benchmarks.common import run, scratch, show
from benchmarks.feeding import SENSORS, sensor_readings
from benchmarks.releases import LAST_RELEASE, install_release
from benchmarks.service import measure_cpu, start_broker
from qarma.stream.intake.registry.proto_files import describe_file
from tests.support.registries import real_registry
from tests.support.service import Service, Topics

Encode = Callable[[dict[str, Any]], bytes]

READINGS, TURNS = 100_000, 5
MACHINES_COMPARED = range(0, 1000, 97)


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


def as_mixed_json(event: dict[str, Any]) -> bytes:
    """Four shapes in turns, with a time in text, a state, whole numbers and a few nulls."""
    number = int(event["entity"].removeprefix("machine-"))
    mixed = event | {
        "time": datetime.fromtimestamp(event["time"] + number / 1000, UTC).isoformat(),
        "state": "running" if event[SENSORS[0]] > 40 else "idle",
        SENSORS[1]: round(event[SENSORS[1]]),
    }
    if event[SENSORS[2]] > 63:
        mixed[SENSORS[number % len(SENSORS)]] = None
    del mixed[SENSORS[-1 - number % 4]]
    return orjson.dumps(mixed)


def as_metric(event: dict[str, Any]) -> bytes:
    fields = {name: event[name] for name in (*SENSORS, "failure")}
    tags = {"entity": event["entity"]}
    return orjson.dumps({"name": "m", "tags": tags, "fields": fields, "timestamp": event["time"]})


def as_point(event: dict[str, Any]) -> bytes:
    fields = ",".join(f"{name}={event[name]}" for name in (*SENSORS, "failure"))
    return f"m,entity={event['entity']} {fields} {event['time']}".encode()


def read_store(service: Service) -> list[Any]:
    """Its counts, and all that some machines have sent in the last turn."""
    status = service.get("/status")
    paths = [f"/entities/machine-{n}?limit={READINGS // 1000}" for n in MACHINES_COMPARED]
    counts = [status[name] for name in ("events", "histories", "rejected")]
    return [*counts, *(service.get(path)["histories"] for path in paths)]


def intake_rows() -> Iterator[tuple[str, ...]]:
    """The two releases take turns, so that both meet the same host.

    Each format has its own stores, and all turns count, or RocksDB's flushes would fall unevenly.
    """
    releases = install_release(), None
    with scratch() as folder, real_registry(folder) as url, start_broker() as (broker, make):
        client, registry = SchemaRegistryClient({"url": url}), ("--schema-registry", url)
        formats = {
            "Flat JSON": ((), orjson.dumps),
            "JSON of mixed shapes": ((), as_mixed_json),
            "Avro, doubles": (registry, make_avro(client, "double")),
            "Avro, floats": (registry, make_avro(client, "float")),
            "Protobuf": (registry, make_protobuf(client)),
            "Telegraf's JSON": (("--envelope", "telegraf"), as_metric),
            "Line protocol": (("--envelope", "influx"), as_point),
        }
        for name, (flags, encode) in formats.items():
            pair = [make(Topics(broker), *flags, env=env).start() for env in releases]
            turns = []
            for turn in range(TURNS + 1):  # the first one warms up
                readings = sensor_readings(READINGS if turn else 2000, turn * READINGS)
                values = list(map(encode, readings))
                turns.append([measure_cpu(service, values) for service in pair])
                before, now = map(read_store, pair)
                assert before == now, f"the two releases store {name} differently"
            for service in pair:
                service.stop()
            old, new = (TURNS * READINGS / sum(own) for own in zip(*turns[1:], strict=True))
            least, *_, most = sorted(before / now for before, now in turns[1:])
            yield (
                name,
                f"{old:,.0f}",
                f"{new:,.0f}",
                f"{new / old:.2f}× ({least:.1f} to {most:.1f})",
            )


if __name__ == "__main__":
    title = "Readings of 20 sensors for each processor second, by format"
    run({"intake": lambda: show(title, ["Format", LAST_RELEASE, "Now", "Ratio"], intake_rows())})
