"""Every client that we open, over TLS: with SASL, or with a client certificate. And its rights."""

import json
import shutil
import subprocess

import pytest
from kafka.admin import ACL, ACLOperation, ACLPermissionType, ResourcePattern, ResourceType

from tests.support import plant
from tests.support.brokers import PASSWORD, ApacheKafka
from tests.support.commands import qarma, write_events
from tests.support.requirements import missing
from tests.support.service import Topics
from tests.support.tokens import CLIENT_ID, token_endpoint
from tests.support.waiting import wait_for


@pytest.fixture(scope="module")
def secure(java, tmp_path_factory):
    if not shutil.which("openssl"):
        missing("openssl")
    folder = tmp_path_factory.mktemp("secure")
    request = "openssl req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=kafka -keyout key.pem"
    request += " -out ca.pem -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(request.split(), cwd=folder, check=True, capture_output=True)
    both = folder / "both.pem"
    both.write_text((folder / "key.pem").read_text() + (folder / "ca.pem").read_text())
    with ApacheKafka(folder, certificate=both) as broker:
        yield broker


def login(broker, mechanism):
    """The address, the flags that trust the broker, and those that name the client."""
    trust, folder = ["--tls-ca-file", broker.folder / "ca.pem"], broker.folder
    if mechanism == "certificate":
        client = ["--tls-cert-file", folder / "ca.pem", "--tls-key-file", folder / "key.pem"]
        return f"127.0.0.1:{broker.mutual_port}", trust, client
    client = ["--sasl-mechanism", mechanism, "--sasl-username", "qarma"]
    return f"127.0.0.1:{broker.sasl_port}", trust, client


@pytest.mark.parametrize("mechanism", ["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "certificate"])
def test_the_whole_flow(secure, services, tmp_path, mechanism):
    address, trust, client = login(secure, mechanism)
    topics, secret = Topics(address), tmp_path / "password"
    secret.write_text(PASSWORD + "\n")
    flags, env = trust + client, {"QARMA_SASL_PASSWORD": PASSWORD}
    service = services(topics, *plant.FLAGS, *flags, env=env).start()
    flags += [*topics.flags, "--sasl-password-file", secret]
    qarma("produce", write_events(tmp_path / "past.jsonl", plant.readings(400)), *flags)
    service.remine()
    qarma("produce", "-", *flags, input=json.dumps(plant.reading("pump-x", 0, failing=True)))
    assert json.loads(qarma("alerts", *flags, "--limit", 1).stdout)["entity"] == "pump-x"
    shown = service.log + "".join(
        service.request(p)[2].decode() for p in ("/", "/status", "/metrics")
    )
    assert "pump-x" in shown and PASSWORD not in shown


def test_a_wrong_password_or_certificate_is_named(secure, compiled, tmp_path):
    address, trust, client = login(secure, "SCRAM-SHA-256")
    common = [
        "serve",
        "--broker",
        address,
        "--http",
        "127.0.0.1:0",
        "--data-dir",
        tmp_path,
        *client,
    ]
    refused = {"env": {"QARMA_SASL_PASSWORD": "wrong-password"}, "status": 2, "timeout": 60}
    said = qarma(*common, *trust, **refused).stderr
    assert "refused the login" in said and "wrong-password" not in said
    assert "--tls-ca-file" in qarma(*common, "--tls", **refused).stderr


@pytest.fixture
def oauth(secure):
    """A token endpoint, with the `flags` that use it."""
    with token_endpoint() as endpoint:
        endpoint.flags = ["--tls-ca-file", secure.folder / "ca.pem", "--sasl-username", CLIENT_ID]
        endpoint.flags += ["--sasl-mechanism", "oauthbearer", "--oauth-token-url", endpoint.url]
        endpoint.flags += ["--oauth-scope", "kafka", "--oauth-extension", "logicalCluster=lkc-1"]
        yield endpoint


def test_oauth_through_expiry_an_outage_and_a_revoked_secret(secure, oauth, services, tmp_path):
    topics, env = Topics(f"127.0.0.1:{secure.sasl_port}"), {"QARMA_SASL_PASSWORD": oauth.secret}
    service, flags = (
        services(topics, *plant.FLAGS, *oauth.flags, env=env),
        topics.flags + oauth.flags,
    )
    oauth.life, oauth.is_down = 10, True
    service.start(ready=False).wait_for(lambda status: "token endpoint" in status["problem"])
    oauth.is_down = False
    qarma("produce", write_events(tmp_path / "past.jsonl", plant.readings(400)), *flags, env=env)
    service.wait_until_ready().remine()
    assert {form["scope"] for form in oauth.forms} == {"kafka"}

    oauth.is_down = True  # so the last token runs out, and the broker ends every session
    service.wait_for(lambda status: "token endpoint" in (status["problem"] or ""))
    Topics(secure.address, topics.prefix).send([plant.reading("pump-x", 0, failing=True)])
    oauth.is_down = False
    assert json.loads(qarma("alerts", *flags, "--limit", 1, env=env).stdout)["entity"] == "pump-x"
    service.settle(401)

    oauth.secret = "rotated"
    assert service.exit_status() == 2
    assert "refused the login (401 invalid_client" in service.log
    assert not any(secret in service.log for secret in (*env.values(), *oauth.tokens))


def test_a_token_that_the_broker_refuses_is_named(secure, oauth):
    oauth.life, address = -600, f"127.0.0.1:{secure.sasl_port}"
    env = {"QARMA_SASL_PASSWORD": oauth.secret}
    said = qarma("alerts", "--broker", address, *oauth.flags, env=env, status=2).stderr
    assert f"Kafka at {address} refused the login" in said and "invalid_token" in said


class Limited:
    """The user who has only the rights that a test grants."""

    def __init__(self, broker, services):
        self.topics = Topics(broker.address)
        address, trust, _ = login(broker, "PLAIN")
        flags = [*plant.FLAGS, *trust, "--sasl-mechanism", "plain", "--sasl-username", "limited"]
        flags += ["--checkpoint-after", "1KB"]
        env = {"QARMA_SASL_PASSWORD": PASSWORD}
        self.service = services(Topics(address, self.topics.prefix), *flags, env=env)

    def grant(self, needs, without=()):
        acls = [
            allowing(right, kind, each["name"])
            for kind in ("topic", "group")
            for each in needs[f"{kind}s"]
            for right in each["rights"]
            if right not in without
        ]
        with self.topics.admin() as admin:
            assert not admin.create_acls(acls)["failed"]

    def revoke(self, right, kind, name):
        with self.topics.admin() as admin:
            admin.delete_acls([allowing(right, kind, name)])


def allowing(right, kind, name):
    operation = ACLOperation[right.upper().replace("CONFIGS", "_CONFIGS")]
    resource = ResourcePattern(ResourceType[kind.upper()], name)
    return ACL("User:limited", "*", operation, ACLPermissionType.ALLOW, resource)


def test_the_printed_topics_and_rights_suffice_and_each_lack_is_named(secure, services):
    limited = Limited(secure, services)
    topics, service = limited.topics, limited.service
    assert "TOPIC_AUTHORIZATION_FAILED" in service.refusal()
    limited.grant(topics.needs())
    said = service.refusal()
    assert f"refused to create {topics.name('events')}" in said and "qarma topics" in said

    topics.create_all()
    service.start()
    topics.send(plant.readings(400))
    wait_for(lambda: all(first for first, _ in topics.bounds("shards")), "the trims")
    assert service.remine()["notices"] == []

    limited.revoke("Delete", "topic", topics.name("shards"))
    topics.send(plant.readings(400, first=400, labelled=False))
    service.wait_for_log(f"could not trim {topics.name('shards')}")
    service.wait_for(lambda status: "could not trim" in " ".join(status["notices"]))
    assert f"trim {topics.name('state')}" not in service.log

    limited.revoke("Write", "topic", topics.name("dead-letter"))
    topics.send([b"{", plant.reading("pump-x", 0, failing=False)])
    assert service.exit_status() == 1
    assert f"refused a write to {topics.name('dead-letter')}: TOPIC_AUTH" in service.log


def test_without_the_right_to_describe_settings_or_to_join_a_group(secure, services):
    limited = Limited(secure, services)
    topics, service = limited.topics, limited.service
    topics.create_all(shards={"max.message.bytes": "20000"})
    limited.grant(topics.needs(), without=["DescribeConfigs"])
    (notice,) = service.start().get("/status")["notices"]
    assert "not checked" in notice and topics.name("state") in notice and notice in service.log

    limited.revoke("Read", "group", f"{topics.prefix}-shards")
    assert service.exit_status() == 1
    assert f"group {topics.prefix}-shards: GROUP_AUTHORIZATION_FAILED" in service.log

    limited.grant(topics.needs(), without=["DescribeConfigs"])
    topics.send(plant.readings(4000))
    assert service.start(ready=False).exit_status() == 1
    said = service.log.splitlines()[-1]
    assert topics.name("shards") in said and "max.message.bytes" in said
