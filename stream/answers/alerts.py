"""Alerts, and the entities that have them."""

import msgspec
from msgspec import Struct

from qarma.core.alerts.messages import Alert, Near, Time
from qarma.core.base.errors import InputError
from qarma.core.events.times import as_time
from qarma.stream.answers.decisions import Acknowledgement


class ListedAlert(Alert, kw_only=True):
    sent: str | None = None  # if it was read from the alerts topic
    acknowledgement: Acknowledgement | None = None
    snoozed_until: str | None = None


class OpenAlerts(Struct):
    """All that commands read: an older service may list other programs' messages as recent."""

    open_total: int
    open: list[ListedAlert]
    near_total: int = 0
    near: list[Near] = []  # the entities that are close to an alert, the most urgent first


class Alerts(OpenAlerts, kw_only=True):
    recent: list[ListedAlert]


class History(Struct):
    time: Time
    values: dict[str, bool | int | float | list[int | float]]


class Entity(Struct):
    entity: str
    histories: list[History]
    alerts: list[ListedAlert]
    snoozed_until: str | None = None


read_alert = msgspec.json.Decoder(ListedAlert).decode


def read_sent_alert(message: bytes) -> ListedAlert | None:
    """None if it is somebody else's message, which the alerts topic may hold."""
    try:
        alert = read_alert(message)
        as_time(alert.time), as_time(None if alert.opened is msgspec.UNSET else alert.opened)
        as_time(alert.arrived)
    except (msgspec.DecodeError, UnicodeError, RecursionError, InputError):
        return None
    return alert if alert.rules and all(rule.antecedent for rule in alert.rules) else None
