"""The options of the service, and of the commands that talk to it."""

import re
from dataclasses import dataclass
from typing import Any, Literal

from qarma.core.base.errors import InputError
from qarma.core.base.option_sets import (
    Duration,
    OptionSet,
    choice,
    duration,
    list_option,
    option,
    size,
    switch,
    text,
    whole,
)
from qarma.stream.access import Address, address, read_secret
from qarma.stream.kafka.options import RegistryOptions, TopicOptions
from qarma.stream.routing import (
    SUBJECTS,
    Route,
    check_subjects,
    clock_duration,
    notify_address,
    parse_route,
    webhook_address,
)


def _parse_url(given: Any) -> str:
    url = text(given).rstrip("/")
    if not re.fullmatch(r"(https?://)?[^\s/]+(/[^\s/]\S*)?", url):
        raise ValueError("must be a URL such as http://127.0.0.1:9093")
    return url if "://" in url else f"http://{url}"


def _parse_page_url(given: Any) -> str:
    if not re.fullmatch(r"https?://[\w.:\[\]-]+(/[\w./~%-]*)?", url := text(given).rstrip("/")):
        raise ValueError("must be a URL without a login, such as https://qarma.example.com")
    return url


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
