"""A certificate that is not trusted is explained by its real cause, for every kind of server."""

import shutil
import socket
import ssl
import subprocess
import threading
from contextlib import suppress
from types import SimpleNamespace

import pytest

from qarma.core import InputError
from qarma.stream.intake.registry.schemas import Schemas
from qarma.stream.kafka.admin import try_login
from qarma.stream.kafka.oauth import Tokens
from qarma.stream.kafka.options import RegistryOptions
from tests.support.requirements import missing

NEW_KEY = "openssl req -config /dev/null -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """It only shakes hands. Its authority's certificate states no key usage."""
    if not shutil.which("openssl"):
        missing("openssl")
    folder = tmp_path_factory.mktemp("certificates")
    for more in (
        "-subj /CN=plant -keyout ca.key -out ca.pem -addext basicConstraints=critical,CA:TRUE"
        " -addext subjectKeyIdentifier=hash",
        "-subj /CN=server -keyout own.key -out own.pem -CA ca.pem -CAkey ca.key"
        " -addext subjectAltName=IP:127.0.0.1 -addext authorityKeyIdentifier=keyid",
    ):
        subprocess.run(f"{NEW_KEY} {more}".split(), cwd=folder, check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(folder / "own.pem", folder / "own.key")

    def shake_hands():
        with suppress(OSError):
            while connection := listener.accept()[0]:
                with connection, suppress(OSError):
                    context.wrap_socket(connection, server_side=True).close()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=shake_hands, daemon=True).start()
        address = f"127.0.0.1:{listener.getsockname()[1]}"
        yield SimpleNamespace(address=address, authority=str(folder / "ca.pem"))
        listener.shutdown(socket.SHUT_RDWR)


@pytest.fixture
def strict(monkeypatch):
    """Checks certificates as Python does from 3.13 on."""
    make_default = ssl.create_default_context

    def make_strict(**arguments):
        context = make_default(**arguments)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", make_strict)


def ask_registry(address, **trust):
    Schemas(RegistryOptions(schema_registry=f"https://{address}", **trust)).fetch(1)


def ask_for_token(address, **trust):
    login = {"sasl_mechanism": "oauthbearer", "sasl_username": "me"}
    Tokens(RegistryOptions(oauth_token_url=f"https://{address}", **login, **trust)).current()


def ask_kafka(address, **trust):
    try_login(RegistryOptions(broker=address, **trust))


@pytest.mark.parametrize("ask", [ask_registry, ask_for_token, ask_kafka])
def test_an_authority_without_a_key_usage_is_named(server, strict, ask, monkeypatch):
    monkeypatch.setenv("QARMA_SASL_PASSWORD", "secret")
    with pytest.raises(InputError, match=r"key usage extension\); Python 3\.13") as refusal:
        ask(server.address, tls_ca_file=server.authority)
    assert server.address in str(refusal.value) and "--" not in str(refusal.value)


def test_an_unknown_authority_is_named(server):
    with pytest.raises(InputError, match=r"issuer certificate\); if .* --schema-registry-ca-file"):
        ask_registry(server.address)


@pytest.mark.parametrize("flag", ["tls-ca-file", "schema-registry-ca-file"])
def test_a_file_that_cannot_be_read_is_named_by_its_own_flag(flag, tmp_path):
    (path := tmp_path / "empty.pem").touch()
    with pytest.raises(InputError, match=rf"cannot read the --{flag} .*empty\.pem"):
        ask_registry("127.0.0.1:1", **{flag.replace("-", "_"): str(path)})
