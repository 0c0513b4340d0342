"""When a message is a dead letter, and when intake waits for the schema registry instead."""

import base64
import json
import sys
import uuid

import pytest

from qarma.core import InputError, mine
from qarma.stream.intake.registry.client import RegistryDown
from qarma.stream.kafka.options import RegistryOptions
from tests.support.commands import qarma
from tests.support.intake import by_entity, load, message, propose, take_in
from tests.support.registries import gateway_to
from tests.support.schemas import AVRO, READINGS, as_avro, schemas_at
from tests.support.telling import assert_told


@pytest.fixture
def gateway(registry):
    with gateway_to(registry) as server:
        yield server


def test_what_does_not_fit_is_a_dead_letter(registry, client):
    (good,) = as_avro(client, AVRO, READINGS[:1])
    in_header = message(good[5:], headers=[("__value_schema_id", good[:5])])
    bad = [good[:-4], good + b"more", b"\0\0\0\x30\x39" + good[5:], b"\0\0"]
    taken = take_in(
        [*map(message, bad), in_header, message({"entity": "plain"})], {}, schemas_at(registry)
    )
    causes = ["does not fit its schema", "4 bytes are left over", "has no schema 12345", "not JSON"]
    assert all(cause in error for cause, error in zip(causes, taken.errors, strict=True))
    assert list(by_entity(taken.histories)) == ["press-1", "plain"]


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ("hang up", "cannot reach"),
        ((503, b""), "503"),
        ((404, b"<h1>Not Found</h1>"), "check --schema-registry"),
        ((302, b""), "302"),
        ((200, b"<h1>Log in</h1>"), "does not answer as a registry"),
        ((403, b"{}"), "refused the login"),
    ],
)
def test_only_the_registrys_own_word_condemns_a_message(gateway, answer, cause):
    gateway.answer = answer
    with pytest.raises(RegistryDown, match=cause):
        schemas_at(gateway.url).fetch(1)


STRAY_GUID, STRAY_ID = b"\1" + b"not one of our messages", b"\0\x80" + b"nor this"
GUID_IN_A_HEADER = [("__value_schema_id", b"\1" + bytes(range(16)))]


def test_a_stray_message_that_the_registry_has_no_route_for_is_a_dead_letter(registry, client):
    (good,) = as_avro(client, AVRO, READINGS[:1])
    strays = [message(STRAY_GUID), message(STRAY_ID), message(b"", headers=GUID_IN_A_HEADER)]
    schemas = schemas_at(registry)
    assert len(take_in(strays, {}, schemas).errors) == 3
    taken = take_in([*strays, message(good)], {}, schemas)
    assert taken.histories == load(READINGS[:1])
    assert len(taken.errors) == 3 and all("schema registry has" in e for e in taken.errors)


def test_a_wrong_path_at_a_real_registry_condemns_no_message(registry, client):
    (good,) = as_avro(client, AVRO, READINGS[:1])
    for sent in (message(good), message(STRAY_GUID), message(b"", headers=GUID_IN_A_HEADER)):
        with pytest.raises(RegistryDown, match="check --schema-registry"):
            take_in([sent], {}, schemas_at(registry.removesuffix("/v7")))


def test_a_proxys_404_condemns_nothing_that_a_serializer_wrote(client, gateway):
    (good,) = as_avro(client, AVRO, READINGS[:1])
    with_guid, schemas = message(good[5:], headers=GUID_IN_A_HEADER), schemas_at(gateway.url)
    take_in([message(good)], {}, schemas)
    gateway.answer = (404, b"no such route")
    for sent in (with_guid, message(STRAY_GUID), message(b"\0\0\0\x30\x39")):
        with pytest.raises(RegistryDown):
            take_in([sent], {}, schemas)

    gateway.only_for = "/schemas/guids/"
    with pytest.raises(RegistryDown):
        take_in([with_guid], {}, schemas)
    assert "has no schema" in take_in([message(STRAY_GUID)], {}, schemas).errors[0]


def test_a_missing_extra_condemns_no_message(registry, client, monkeypatch):
    messages = list(map(message, as_avro(client, AVRO, READINGS[:1])))
    monkeypatch.delitem(sys.modules, "qarma.core.events.wrapping.avro", raising=False)
    monkeypatch.setitem(sys.modules, "fastavro", None)
    with pytest.raises(RegistryDown, match=r"qarma-stream\[avro\]"):
        take_in(messages, {}, schemas_at(registry))


def test_a_bearer_token_and_an_id_that_is_a_guid(client, gateway, monkeypatch):
    (value,) = as_avro(client, AVRO, READINGS[:1])
    monkeypatch.setenv("QARMA_SCHEMA_REGISTRY_LOGIN", "t0ken")
    gateway.authorization = "Bearer t0ken"
    assert take_in([message(value)], {}, schemas_at(gateway.url)).histories == load(READINGS[:1])
    # This registry gives out no GUIDs, so the gateway answers for it.
    gateway.answer, guid = (200, json.dumps({"schema": json.dumps(AVRO)}).encode()), uuid.uuid4()
    sent = message(value[5:], headers=[("__value_schema_id", b"\1" + guid.bytes)])
    assert take_in([sent], {}, schemas_at(gateway.url)).histories == load(READINGS[:1])
    assert gateway.paths[-1] == f"/schemas/guids/{guid}"


def test_a_login_is_never_a_flag():
    with pytest.raises(InputError, match="QARMA_SCHEMA_REGISTRY_LOGIN") as refusal:
        RegistryOptions(schema_registry="http://me:hush@127.0.0.1:1")
    assert "hush" not in str(refusal.value)


def test_intake_waits_for_the_registry(client, gateway, topics, services, tmp_path):
    login = tmp_path / "login"
    login.write_text("me:old")
    gateway.answer, gateway.authorization = (
        "hang up",
        "Basic " + base64.b64encode(b"me:n:w").decode(),
    )
    flags = ["--schema-registry", gateway.url, "--schema-registry-login-file", login]
    service = services(topics, *flags, "--target", "failure>=1").start()
    topics.send([*as_avro(client, AVRO, READINGS), b"\0\0\0\x30\x39\0"])

    status = service.wait_for(lambda status: "cannot reach the schema" in (status["problem"] or ""))
    assert (status["ready"], status["events"], status["rejected"]) == (False, 0, 0)
    assert_told(service, "cannot reach the schema", intake_blocked=1)
    gateway.answer = None
    service.wait_for(lambda status: "refused the login" in (status["problem"] or ""))
    login.write_text("me:n:w")
    service.settle(len(READINGS))
    service.wait_for(lambda status: status["rejected"] == 1 and not status["intake_blocked"])
    service.remine()
    expected = mine(READINGS, target="failure>=1")
    assert {rule["id"] for rule in service.rules()} == {rule.id for rule in expected} != set()
    assert "intake waits for schema" in service.log and "n:w" not in service.log

    words = propose(*topics.flags, *flags)
    assert words[:-6] == ["serve", *topics.flags, *map(str, flags), "--target", "failure>=1"]
    assert words[-6::2] == ["--horizon", "--lead", "--derive"]
    assert "--schema-registry" in qarma("inspect", *topics.flags, status=2).stderr
