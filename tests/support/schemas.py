"""Writes messages as Confluent's own serializers do."""

import json
import uuid

from confluent_kafka.schema_registry import Schema
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from qarma.stream.intake.registry.schemas import Schemas
from qarma.stream.kafka.options import RegistryOptions
from tests.support import wrappings

READINGS = [
    {name.replace(" ", "_"): value for name, value in reading.items()}
    for reading in wrappings.READINGS
]


def schemas_at(url):
    return Schemas(RegistryOptions(schema_registry=url))


def serialize(serializer, values, part=MessageField.VALUE):
    context = SerializationContext(f"t{uuid.uuid4().hex}", part)
    return [serializer(value, context) for value in values]


def avro_record(name, **kinds):
    fields = [{"name": field, "type": kind} for field, kind in kinds.items()]
    return {"type": "record", "name": name, "namespace": "plant", "fields": fields}


AVRO = avro_record(
    "Reading",
    entity="string",
    time={"type": "long", "logicalType": "timestamp-millis"},
    heat="float",
    oil_level=["null", "int"],
    mode="string",
    failure="int",
)


def as_avro(client, schema, values, references=(), **more):
    written = Schema(json.dumps(schema), "AVRO", list(references))
    return serialize(AvroSerializer(client, written), values, **more)
