"""What a remine learns about derived items. It travels with the rules, beside the options."""

from typing import Any, Self

import msgspec
from msgspec.structs import replace

from qarma.core.base.packing import Format
from qarma.core.histories.derived.declarations import parse_derive
from qarma.core.histories.derived.expressions import Definition
from qarma.core.histories.derived.normals import FleetNormal, Normal
from qarma.core.histories.derived.watches import read_watch


class Derivation(msgspec.Struct):
    found: list[str] = []  # the items that `--derive auto` chose
    normals: dict[str, Normal] = {}  # by the text of their `excess(...)`
    fleet: FleetNormal | None = None  # what `--unusual` has learned
    watched: list[str] = []  # the items of the rules for what is unusual

    def read_found(self) -> list[Definition]:
        return [each for each in map(parse_derive, self.found) if isinstance(each, Definition)]

    def watching_only(self, items: set[str]) -> Self:
        """There are three for each sensor, and deriving them all takes long."""
        return replace(self, watched=[item for item in self.watched if item in items])

    def check(self, source: Format[Any]) -> None:
        try:
            source.require(len(self.read_found()) == len(self.found), "a derived item is missing")
        except ValueError as error:
            source.require(False, f"a derived item cannot be read: {error}")
        source.require(all(map(read_watch, self.watched)), "a derived item cannot be read")
        is_sound = all(normal.is_sound for normal in self.normals.values())
        source.require(is_sound, "the means of the operating modes do not add up")
        if self.fleet:
            self.fleet.check(source)
