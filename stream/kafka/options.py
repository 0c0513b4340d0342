"""The options for reaching Kafka and its schema registry, and for the topics there."""

import re
import ssl
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

from qarma.core.base.errors import InputError
from qarma.core.base.option_sets import (
    OptionSet,
    choice,
    option,
    switch,
    text,
    whole,
)
from qarma.state.limits import MAX_SHARDS
from qarma.stream.access import Address, address, read_secret

DEFAULT_BROKER = "127.0.0.1:9092"


def _parse_brokers(given: Any) -> str:
    return ",".join(str(address(broker)) for broker in str(given).split(","))


def _parse_topic(given: Any) -> str:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,200}", str(given)):
        raise ValueError(
            f"may hold only letters, digits, dots, dashes and underscores, not {given!r}"
        )
    return str(given)


def _parse_token_url(given: Any) -> str:
    url = text(given)
    with suppress(ValueError):
        parts = urlsplit(url)
        is_local = Address(parts.hostname or "", parts.port or 0).is_loopback
        is_safe = parts.scheme == "https" or (parts.scheme == "http" and is_local)
        if is_safe and parts.hostname and not parts.username and re.fullmatch(r"[!-~]+", url):
            return url
    raise ValueError("must be an https URL without a login in it; http will do only on loopback")


def _parse_registry_url(given: Any) -> str:
    url = text(given).rstrip("/")
    url = url if "://" in url else f"http://{url}"
    with suppress(ValueError):
        parts = urlsplit(url)
        is_plain = re.fullmatch(r"[!-~]+", url) and not re.search(r"[@?#,]", url)
        if is_plain and parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return url
    raise ValueError(
        "must be one URL such as http://127.0.0.1:8081; a login goes in QARMA_SCHEMA_REGISTRY_LOGIN"
    )


def _parse_extension(given: Any) -> str:
    if not re.fullmatch(r"(?!auth=)[A-Za-z]+=[ -~]+", pair := text(given)):
        raise ValueError(f"must be NAME=VALUE, with only letters in the name, not {given!r}")
    return pair


@dataclass(frozen=True, kw_only=True)
class KafkaOptions(OptionSet):
    broker: str | None = option(
        None,
        _parse_brokers,
        "HOST:PORT",
        f"Your Kafka brokers, with commas between them. [default: {DEFAULT_BROKER}, where "
        "`qarma serve` starts an embedded broker for trials]",
    )
    topic_prefix: str = option(
        "qarma", _parse_topic, "NAME", "What the names of all topics start with."
    )
    events_topic: str | None = option(
        None, _parse_topic, "NAME", "The topic that events come in on. [default: PREFIX.events]"
    )
    alerts_topic: str | None = option(
        None, _parse_topic, "NAME", "The topic that alerts go out on. [default: PREFIX.alerts]"
    )
    dead_letter_topic: str | None = option(
        None,
        _parse_topic,
        "NAME",
        "The topic for messages that cannot be read. [default: PREFIX.dead-letter]",
    )
    replication_factor: int | None = option(
        None,
        whole(1),
        "N",
        "The number of copies of each topic that qarma creates. [default: the broker's]",
    )
    tls: bool = option(False, switch, "", "Connect to Kafka over TLS.")
    tls_ca_file: str | None = option(
        None, text, "FILE", "The certificates to trust. It implies --tls."
    )
    tls_cert_file: str | None = option(
        None, text, "FILE", "The client's certificate. It implies --tls."
    )
    tls_key_file: str | None = option(None, text, "FILE", "The key of the client's certificate.")
    sasl_mechanism: str | None = option(
        None,
        choice("plain", "scram-sha-256", "scram-sha-512", "oauthbearer"),
        "NAME",
        "Log in to Kafka with plain, scram-sha-256, scram-sha-512 or oauthbearer.",
    )
    sasl_username: str | None = option(
        None, text, "NAME", "The SASL user name, or the OAuth client id."
    )
    sasl_password_file: str | None = option(
        None,
        text,
        "FILE",
        "A file with the SASL password or the OAuth client secret. Or set QARMA_SASL_PASSWORD.",
    )
    oauth_token_url: str | None = option(
        None, _parse_token_url, "URL", "The OAuth token endpoint, for oauthbearer."
    )
    oauth_scope: str | None = option(None, text, "SCOPE", "The scope to ask OAuth tokens for.")
    oauth_extension: tuple[str, ...] = option(
        (), _parse_extension, "NAME=VALUE", "A SASL extension to send with the token.", repeat=True
    )

    @property
    def brokers(self) -> list[str]:
        return (self.broker or DEFAULT_BROKER).split(",")

    @property
    def uses_oauth(self) -> bool:
        return self.sasl_mechanism == "oauthbearer"

    def sasl_password(self) -> str:
        """Read anew each time, so that a secret in a file can be rotated."""
        return read_secret("sasl_password", self.sasl_password_file) or ""

    def topic(self, name: str) -> str:
        given = getattr(self, f"{name.replace('-', '_')}_topic", None)
        return given or f"{self.topic_prefix}.{name}"

    def client_arguments(self) -> dict[str, object]:
        """How to reach Kafka, in the words that kafka-python and aiokafka share."""
        context = self._make_tls_context()
        arguments: dict[str, object] = {
            "bootstrap_servers": self.brokers,
            "client_id": "qarma",
            "ssl_context": context,
        }
        protocol = "SSL" if context else "PLAINTEXT"
        if self.uses_oauth != bool(self.oauth_token_url):
            raise InputError("--sasl-mechanism oauthbearer and --oauth-token-url need each other")
        if not self.sasl_mechanism:
            if self.sasl_username:
                raise InputError("--sasl-username needs a --sasl-mechanism")
            return arguments | {"security_protocol": protocol}
        password = self.sasl_password()
        if not (self.sasl_username and password):
            raise InputError(
                "--sasl-mechanism needs --sasl-username, and a password in QARMA_SASL_PASSWORD or "
                "--sasl-password-file"
            )
        login = {"sasl_plain_username": self.sasl_username, "sasl_plain_password": password}
        return arguments | {
            "security_protocol": f"SASL_{protocol}",
            "sasl_mechanism": self.sasl_mechanism.upper(),
            **({} if self.uses_oauth else login),
        }

    def _make_tls_context(self) -> ssl.SSLContext | None:
        if not (self.tls or self.tls_ca_file or self.tls_cert_file):
            return None
        try:
            context = ssl.create_default_context(cafile=self.tls_ca_file)
        except OSError as error:
            raise InputError(f"cannot read the --tls-ca-file {self.tls_ca_file}: {error}") from None
        return self._add_client_certificate(context)

    def _add_client_certificate(self, context: ssl.SSLContext) -> ssl.SSLContext:
        try:
            if self.tls_cert_file:
                context.load_cert_chain(self.tls_cert_file, self.tls_key_file)
        except OSError as error:
            key = f" or the --tls-key-file {self.tls_key_file}" * bool(self.tls_key_file)
            raise InputError(
                f"cannot read the --tls-cert-file {self.tls_cert_file}{key}: {error}"
            ) from None
        return context


@dataclass(frozen=True, kw_only=True)
class RegistryOptions(KafkaOptions):
    schema_registry: str | None = option(
        None,
        _parse_registry_url,
        "URL",
        "The registry of the schemas of Avro, Protobuf or JSON Schema messages.",
    )
    schema_registry_login_file: str | None = option(
        None,
        text,
        "FILE",
        "A file with USER:PASSWORD or a bearer token. Or set QARMA_SCHEMA_REGISTRY_LOGIN.",
    )
    schema_registry_ca_file: str | None = option(
        None, text, "FILE", "More certificates to trust for the registry. [default: --tls-ca-file]"
    )

    def registry_login(self) -> str | None:
        """Read anew each time, so that a secret in a file can be rotated."""
        login = read_secret("schema_registry_login", self.schema_registry_login_file)
        if login and not (login.isprintable() and (login.isascii() or ":" in login)):
            raise InputError("the schema registry's login must be USER:PASSWORD or a token")
        return login

    @property
    def registry_authorities(self) -> tuple[str, str | None]:
        """The flag that names whom to trust for the registry, and its file."""
        if self.tls_ca_file and not self.schema_registry_ca_file:
            return "--tls-ca-file", self.tls_ca_file
        return "--schema-registry-ca-file", self.schema_registry_ca_file

    def make_registry_tls_context(self) -> ssl.SSLContext:
        """A registry that asks for a client certificate gets the one that Kafka does."""
        context, (flag, trusted) = ssl.create_default_context(), self.registry_authorities
        try:
            if trusted:
                context.load_verify_locations(trusted)
        except OSError as error:
            raise InputError(f"cannot read the {flag} {trusted}: {error}") from None
        return self._add_client_certificate(context)


@dataclass(frozen=True, kw_only=True)
class TopicOptions(KafkaOptions):
    """All that decides which topics and groups a service has."""

    group: str | None = option(
        None,
        _parse_topic,
        "NAME",
        "What the names of the consumer groups start with. [default: the topic prefix]",
    )
    shards: int | None = option(
        None,
        whole(1),
        "N",
        "The number of parts that entities are dealt into, and so the most workers. It is fixed "
        "at the first start. [default: 4]",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.shards or 0) > MAX_SHARDS:
            raise InputError(f"--shards must be at most {MAX_SHARDS}")

    def group_id(self, role: str) -> str:
        return f"{self.group or self.topic_prefix}-{role}"
