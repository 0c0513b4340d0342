"""The derived items that say how unusual a sensor is. Commands read these, so no numba here."""

from functools import lru_cache
from typing import NamedTuple

from qarma.core.histories.derived.expressions import WATCHES, Argument, Call, Field
from qarma.core.histories.derived.parsing import parse_definition

ABOVE, BELOW, UNSTEADY = range(len(WATCHES))
RELEASE = 0.7  # of their limits: an alert stays open until its sensors have fallen below this


class Watch(NamedTuple):
    sensor: str
    way: int  # in which it is unusual

    @property
    def node(self) -> Call:
        return Call(WATCHES[self.way], (Field(self.sensor),))

    def __str__(self) -> str:
        return _spell(self)


@lru_cache(8192)
def _spell(watch: Watch) -> str:
    return str(watch.node)


def as_watch(node: Argument) -> Watch | None:
    if isinstance(node, Call) and node.function in WATCHES and isinstance(node.arguments[0], Field):
        return Watch(node.arguments[0].name, WATCHES.index(node.function))
    return None


@lru_cache(8192)
def read_watch(item: str) -> Watch | None:
    try:
        return as_watch(parse_definition(item).expression) if item.startswith(WATCHES) else None
    except ValueError:
        return None
