"""Reads a length of time as people type it into a decision, such as `2 days` or `1h30m`."""

import re

_SPELLINGS = {
    0.001: "ms",
    1: "s sec secs second seconds",
    60: "m min mins minute minutes",
    3600: "h hr hrs hour hours",
    86400: "d day days",
    7 * 86400: "w wk wks week weeks",
    30 * 86400: "mo month months",
    365 * 86400: "y yr yrs year years",
}
_SECONDS = {unit: seconds for seconds, units in _SPELLINGS.items() for unit in units.split()}
_NUMBER = r"\d+(?:\.\d*)?|\.\d+"
_PART = re.compile(rf"({_NUMBER})\s*([a-z]+)(?:,?\s+and\s+(?=\d)|,\s*(?=\d)|\s*)")
_MINUTES_OR_MONTHS = re.compile(rf"({_NUMBER})\s*M")


class AmbiguousLength(ValueError):
    """Its message is the question that settles it."""


def read_length(given: str) -> float | None:
    """In seconds, or None if it is no length with units. The larger units come first."""
    if match := _MINUTES_OR_MONTHS.fullmatch(given.strip()):
        minutes, months = (f"{match[1]} {u}{'s' * (match[1] != '1')}" for u in ("minute", "month"))
        raise AmbiguousLength(
            f"does {match[0]} mean minutes or months? Write {minutes} or {months}"
        )
    written, at, total, previous = given.strip().lower(), 0, 0.0, float("inf")
    while at < len(written):
        part = _PART.match(written, at)
        if not part or not 0 < (unit := _SECONDS.get(part[2], 0)) < previous:
            return None
        at, total, previous = part.end(), total + float(part[1]) * unit, unit
    return total or None
