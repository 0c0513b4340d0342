"""Every client that we open, over TLS: with SASL, or with a client certificate."""

import json
import shutil
import subprocess

import pytest

from tests.support import plant
from tests.support.brokers import PASSWORD, ApacheKafka
from tests.support.commands import qarma, write_events
from tests.support.requirements import missing
from tests.support.service import Topics


@pytest.fixture(scope="module")
def secure(java, tmp_path_factory):
    if not shutil.which("openssl"):
        missing("openssl, to make a certificate")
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
