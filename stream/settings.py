"""The options of the service, and of the commands that talk to it or to Kafka."""

import ipaddress
import os
import re
import ssl
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple
from urllib.parse import urlsplit

from qarma.core.base.errors import InputError
from qarma.core.base.option_sets import (
    Duration,
    OptionSet,
    choice,
    duration,
    flag_name,
    list_option,
    option,
    size,
    switch,
    text,
    whole,
)
from qarma.state.limits import MAX_SHARDS
from qarma.stream.routing import (
    SUBJECTS,
    Route,
    check_subjects,
    clock_duration,
    notify_address,
    parse_route,
    webhook_address,
)

DEFAULT_BROKER = "127.0.0.1:9092"
# Never flags, since `ps` would show them.
SECRETS = ("token", "sasl_password", "schema_registry_login", "webhook_secret")


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"


def address(given: Any) -> Address:
    pattern = r"(?:(?:http|kafka)://)?(?:\[([0-9a-fA-F:.]+)\]|([\w.-]*)):(\d{1,5})/?"
    match = re.fullmatch(pattern, str(given).strip())
    if not match or int(match[3]) > 65535:
        raise ValueError(f"must be HOST:PORT, not {given!r}")
    return Address(match[1] or match[2] or "127.0.0.1", int(match[3]))


def _parse_brokers(given: Any) -> str:
    return ",".join(str(address(broker)) for broker in str(given).split(","))


def _parse_topic(given: Any) -> str:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,200}", str(given)):
        raise ValueError(
            f"may hold only letters, digits, dots, dashes and underscores, not {given!r}"
        )
    return str(given)


def _parse_url(given: Any) -> str:
    url = text(given).rstrip("/")
    if not re.fullmatch(r"(https?://)?[^\s/]+(/[^\s/]\S*)?", url):
        raise ValueError("must be a URL such as http://127.0.0.1:9093")
    return url if "://" in url else f"http://{url}"


def _parse_page_url(given: Any) -> str:
    if not re.fullmatch(r"https?://[\w.:\[\]-]+(/[\w./~%-]*)?", url := text(given).rstrip("/")):
        raise ValueError("must be a URL without a login, such as https://qarma.example.com")
    return url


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


def read_secret(name: str, file: str | None) -> str | None:
    if file is None:
        return os.environ.get(f"QARMA_{name.upper()}", "").strip() or None
    if "://" in file or file.startswith("whsec_"):  # which the errors below would show
        raise InputError(f"{flag_name(name)}-file takes the name of a file, and not its content")
    try:
        secret = Path(file).read_text(encoding="utf-8-sig").strip()
    except (OSError, UnicodeError):
        raise InputError(f"{flag_name(name)}-file: cannot read {file} as text") from None
    if not secret:
        raise InputError(f"{flag_name(name)}-file: {file} is empty")
    return secret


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
class HttpOptions(OptionSet):
    http: Address = option(
        "127.0.0.1:6066", address, "HOST:PORT", "The address of the service's page and API."
    )
    token_file: str | None = option(
        None,
        text,
        "FILE",
        "A file with the token that the page and API ask for. Or set QARMA_TOKEN.",
    )

    def token(self) -> str | None:
        token = read_secret("token", self.token_file)
        if token and not (token.isascii() and token.isprintable()):
            raise InputError("the token must be printable ASCII, on one line")
        return token


@dataclass(frozen=True, kw_only=True)
class FolderOptions(OptionSet):
    data_dir: str = option(
        "qarma-data", text, "DIR", "The folder in which this worker keeps its histories."
    )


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


@dataclass(frozen=True, kw_only=True)
class DeliveryOptions(OptionSet):
    webhook: tuple[str, ...] = list_option(
        "URL", "Post each alert's JSON here, as for a work-order system.", webhook_address
    )
    webhook_file: tuple[str, ...] = list_option("FILE", "A file of such URLs, one on each line.")
    webhook_secret_file: str | None = option(
        None, text, "FILE", "A file with the key that signs webhooks. Or set QARMA_WEBHOOK_SECRET."
    )
    notify: tuple[str, ...] = list_option(
        "URL", "Tell people of alerts at this Apprise address, by e-mail or chat.", notify_address
    )
    notify_file: tuple[str, ...] = list_option(
        "FILE", "A file of such addresses, one on each line."
    )
    notify_about: tuple[str, ...] = list_option(
        "WHAT",
        "What people are told of: alerts, resolutions, sensors that are silent or stuck, or "
        "candidates that wait for approval. [default: alerts and resolutions]",
        choice(*SUBJECTS),
    )
    remind_after: Duration | None = option(
        None, clock_duration, "DURATION", "Tell people again of an alert that nobody has answered."
    )
    max_alert_age: Duration | None = option(
        None,
        clock_duration,
        "DURATION",
        "Deliver no alert whose readings were older than this when they came. "
        "[default: 1d, and no limit for Alertmanager]",
    )
    page_url: str | None = option(
        None,
        _parse_page_url,
        "URL",
        "Where people reach the page, for the links in messages. [default: --advertise]",
    )
    alertmanager: tuple[str, ...] = option(
        (), _parse_url, "URL", "Also deliver alerts to this Prometheus Alertmanager.", repeat=True
    )
    route: tuple[Route, ...] = list_option("", "", parse_route)  # without help, it is no flag

    def __post_init__(self) -> None:
        super().__post_init__()
        try:
            check_subjects(self.notify_about)
        except ValueError as error:
            raise InputError(f"--notify-about {error}") from None


@dataclass(frozen=True, kw_only=True)
class ServiceOptions(TopicOptions, RegistryOptions, HttpOptions, FolderOptions, DeliveryOptions):
    remine_every: Duration = option(
        "5m", duration, "DURATION", "Mine the rules again this often, if new events have come."
    )
    remine_after: int | None = option(
        None, whole(1), "N", "Also mine again after this many new events."
    )
    rules: str | None = option(
        None, text, "FILE", "Alert with the tested rules that `qarma backtest --save` wrote."
    )
    promote: Literal["auto", "manual"] | None = option(
        None,
        choice("auto", "manual"),
        "auto|manual",
        "Whether newly learned alert rules take effect at once, or wait for `qarma approve`. "
        "[default: manual with --rules; else as at the last start, and auto at first]",
    )
    retain: Duration | None = option(None, duration, "DURATION", "Drop histories older than this.")
    retain_failures: Duration | None = option(
        None,
        duration,
        "DURATION",
        "With --retain, keep failures, the readings before them and a healthy sample this long.",
    )
    max_distinct_items: int = option(
        100_000, whole(1), "N", "Refuse events that would make more distinct items than this."
    )
    checkpoint_after: int = option(
        "64MB", size, "SIZE", "Trim a shard's own topics once they have grown by this much."
    )
    derive_cache: int = option(
        "256MB", size, "SIZE", "The memory for the recent readings from which items are derived."
    )
    advertise: Address | None = option(
        None, address, "HOST:PORT", "Where other workers reach this one. [default: --http]"
    )
    no_token: bool = option(
        False, switch, "", "Let other machines reach the page and API without a token."
    )
    log_format: str = option(
        "text", choice("text", "json"), "text|json", "Write the log as text, or as JSON lines."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if longer := self.retain_failures:
            if not self.retain:
                raise InputError("--retain-failures needs --retain; without it, all is kept")
            if longer < self.retain or longer.has_unit != self.retain.has_unit:
                raise InputError(
                    f"--retain-failures must be at least --retain {self.retain}, and have a unit "
                    "only if that has one"
                )
        if not (self.http.is_loopback or self.no_token or self.token()):
            raise InputError(
                f"--http {self.http} is open to other machines, so it needs a token in QARMA_TOKEN "
                "or --token-file; or pass --no-token"
            )
