"""A message on its way to a destination, and the ways in which sending it can fail."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from enum import Enum, auto
from http import HTTPStatus
from typing import Literal, NamedTuple, Protocol

from msgspec import UNSET
from msgspec.structs import replace

from qarma.core.alerts.messages import Alert, decode_alert, encode_alert

_LONGEST_WAIT = 86400  # seconds: a wrong `Retry-After` must not silence a destination for good


class Note(NamedTuple):
    """A warning for people."""

    title: str
    text: str
    path: str  # of its page


@dataclass(eq=False)
class Parcel:
    kind: Literal["firing", "resolved", "reminder", "warning"]
    entity: str  # its parcels stay in order
    mark: str  # the alert's id, or what names the warning
    body: bytes = b""  # the alert's JSON
    note: Note | None = None
    arrived: float = 0.0  # when the service took in the reading that opened the alert
    source: tuple[int, int] | None = None  # its partition and offset, if it is on the topic
    number: int = 0  # that tells one reminder from the next

    @property
    def alert(self) -> Alert:
        return decode_alert(self.body)

    def recall_firing(self) -> "Parcel":
        """The message with which an alert opened, from the one with which it ended."""
        end = self.alert
        opened = None if end.opened is UNSET else end.opened
        alert = replace(end, status="firing", time=opened, opened=UNSET, reason=None)
        return Parcel("firing", self.entity, self.mark, encode_alert(alert), arrived=self.arrived)

    def describe(self) -> str:
        if self.note:
            return f"the warning that {self.note.title}"
        what = {"firing": "", "resolved": "the end of ", "reminder": "a reminder of "}[self.kind]
        return f"{what}alert {self.mark} of {self.entity}"


class Fault(Enum):
    BUSY = auto()  # it takes no message now
    TROUBLE = auto()  # it failed, and most likely would have with any message
    REFUSAL = auto()  # of this message, or else of our login or address
    MESSAGE = auto()  # it says that it will never take this one
    PARTLY = auto()  # it has taken what it would, and a second try would repeat that


class Undelivered(Exception):
    """Its text is shown, so it never has the address. `said` is the answer, which might."""

    def __init__(self, fault: Fault, cause: str, wait: float = 0.0, said: str = "") -> None:
        super().__init__(cause)
        self.fault, self.wait, self.said = fault, wait, said


class Sender(Protocol):
    # Single parcels; a batch with one of each entity; or single ones, and a summary of a storm.
    takes: Literal["one", "batch", "summary"]

    async def send(self, parcels: list[Parcel]) -> str:
        """Return the answer, or raise `Undelivered`."""


def describe_status(status: int) -> str:
    with suppress(ValueError):
        return f"{status} {HTTPStatus(status).phrase}"
    return str(status)


def judge_status(status: int, retry_after: str | None, said: str = "") -> Undelivered:
    """What an HTTP answer other than 2xx means."""
    cause, wait = describe_status(status), read_retry_after(retry_after)
    if wait or status in (429, 503):
        return Undelivered(Fault.BUSY, cause, wait, said)
    if status in (400, 409, 413, 415, 422):
        return Undelivered(Fault.MESSAGE, cause, said=said)
    if 300 <= status < 400:
        cause += ", and redirects are not followed"
    is_refusal = status < 500 and status not in (408, 423, 425)
    return Undelivered(Fault.REFUSAL if is_refusal else Fault.TROUBLE, cause, said=said)


def read_retry_after(header: str | None) -> float:
    """In seconds from now. It gives either those or a date."""
    seconds = 0.0
    with suppress(ValueError, OverflowError):
        try:
            seconds = float(header or 0)
        except ValueError:
            seconds = parsedate_to_datetime(header or "").timestamp() - time.time()
    return 0.0 if math.isnan(seconds) else min(max(seconds, 0), _LONGEST_WAIT)
