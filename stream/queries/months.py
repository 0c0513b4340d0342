"""Months of the calendar, in the service's time zone."""

import re
from datetime import UTC, datetime, tzinfo
from typing import NamedTuple, Self

from qarma.core.events.values import brief
from qarma.stream.refusals import Malformed

PATTERN = "^(19[7-9][0-9]|2[0-9]{3})-(0?[1-9]|1[0-2])$"


class Month(NamedTuple):
    year: int
    number: int

    @classmethod
    def of(cls, time: float, zone: tzinfo | None) -> Self:
        moment = datetime.fromtimestamp(time, zone or UTC)
        return cls(moment.year, moment.month)

    @classmethod
    def parse(cls, written: str) -> Self:
        if not (match := re.fullmatch(PATTERN, written)):
            raise Malformed(f"the month must be such as 2026-03, not {brief(written)}")
        return cls(int(match[1]), int(match[2]))

    def __str__(self) -> str:
        return f"{self.year}-{self.number:02}"

    @property
    def name(self) -> str:
        return datetime(*self, 1).strftime("%B %Y")

    def find_bounds(self, zone: tzinfo | None) -> tuple[float, float]:
        """Its first moment, and that of the next."""
        following = self.year + self.number // 12, self.number % 12 + 1
        start, end = (datetime(*own, 1, tzinfo=zone or UTC) for own in (self, following))
        return start.timestamp(), end.timestamp()
