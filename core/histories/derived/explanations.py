"""What is said of a derived item. Commands read these, so this must not load numba."""

import msgspec

# For each field that an item reads, pairs of a time and a value, the earliest first.
Readings = dict[str, list[list[str | bool | int | float | None]]]


class Explanation(msgspec.Struct):
    expression: str
    meaning: str
    readings: Readings


class DerivedItem(msgspec.Struct):
    name: str
    expression: str
    meaning: str
    found: bool  # by `--derive auto`
