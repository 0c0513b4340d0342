"""Marks an event that comes without the wrapping which the others on its topic have."""

from typing import Any, NamedTuple

PLAIN_HEADER = ("qarma-shape", b"plain")


class Plain(NamedTuple):
    """Such as a row of a failure log, beside Telegraf's metrics. It is sent with that header."""

    record: Any
