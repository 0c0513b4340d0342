"""Says which messages go to which address, as a `[[route]]` of the settings file does."""

import re
from dataclasses import dataclass
from fnmatch import fnmatchcase
from fractions import Fraction
from typing import Any

from qarma.core.base.errors import InputError
from qarma.core.base.option_sets import (
    Duration,
    OptionSet,
    choice,
    decimal,
    duration,
    list_option,
    option,
    text,
)
from qarma.core.histories.targets import Target, parse_target

SUBJECTS = ("alerts", "resolutions", "sensors", "candidates")
OF_ALERTS = SUBJECTS[:2]


def clock_duration(given: Any) -> Duration:
    """One that runs by the clock, whatever the data's times count."""
    if not (parsed := duration(given)).has_unit:
        raise ValueError(f"needs a unit, as in {parsed}m or {parsed}h")
    return parsed


# An address holds secrets, so no error repeats it.
def webhook_address(given: Any) -> str:
    if not re.fullmatch(r"(?i)https?://[^\s/?#]\S*", address := str(given).strip()):
        raise ValueError("must be a URL that starts with http:// or https://")
    return address


def notify_address(given: Any) -> str:
    if not re.fullmatch(r"[A-Za-z][\w+-]*://.*", address := str(given).strip()):
        raise ValueError("must be an Apprise address, such as mailtos://user:password@example.com")
    return address


@dataclass(frozen=True, kw_only=True)
class Route(OptionSet):
    """docs/reference/delivery.md explains the keys."""

    webhook: tuple[str, ...] = list_option("", "", webhook_address)
    webhook_file: tuple[str, ...] = list_option("", "")
    webhook_secret_file: str | None = option(None, text, "", "")
    notify: tuple[str, ...] = list_option("", "", notify_address)
    notify_file: tuple[str, ...] = list_option("", "")
    name: str | None = option(None, text, "", "")
    target: tuple[Target, ...] = list_option("", "", parse_target)
    entity: tuple[str, ...] = list_option("", "")
    min_risk: Fraction | None = option(None, decimal(1), "", "")
    about: tuple[str, ...] = list_option("", "", choice(*SUBJECTS))
    remind_after: Duration | None = option(None, clock_duration, "", "")

    def has_entity(self, entity: str) -> bool:
        return not self.entity or any(
            entity == pattern or fnmatchcase(entity.casefold(), pattern.casefold())
            for pattern in self.entity
        )

    def has_risk(self, risk: float | None) -> bool:
        """An alert whose risk is not known may be the gravest."""
        return risk is None or risk >= float(self.min_risk or 0)


def check_subjects(about: tuple[str, ...]) -> None:
    if "resolutions" in about and "alerts" not in about:
        raise ValueError("has resolutions, which need alerts too")


def parse_route(given: Any) -> Route:
    if isinstance(given, Route):
        return given
    if not isinstance(given, dict):
        raise ValueError("must be a [[route]] table of the settings file")
    try:
        route = Route.of(**{key.replace("-", "_"): value for key, value in given.items()})
    except InputError as error:
        problem = re.sub(r"^--\S+", lambda flag: flag[0][2:].replace("-", "_"), str(error))
        raise ValueError(f"is wrong: {problem}") from None
    has_webhook = route.webhook or route.webhook_file
    if not (has_webhook or route.notify or route.notify_file):
        raise ValueError("needs a webhook, webhook_file, notify or notify_file")
    if has_webhook and not set(route.about) <= set(OF_ALERTS):
        raise ValueError("has a webhook, which takes only alerts and resolutions")
    check_subjects(route.about)
    return route
