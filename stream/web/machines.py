"""The list of all machines, which the fleet page shows and searches."""

import asyncio
import re
from functools import partial
from typing import NamedTuple

from qarma.stream.background import in_thread
from qarma.stream.queries.cache import Query
from qarma.stream.web.fleet import fold_name, read_recent
from qarma.stream.web.layout import PAGE_SIZE
from qarma.stream.web.readings import find_last_moment, say_age, say_length
from qarma.stream.web.site import Site

_DIGITS = re.compile(r"[0-9]+")
_OLDEST_UNTOLD = 10  # seconds
_READ_OF_EACH = 10  # histories: a few may be dated ahead of the last that came


class Machine(NamedTuple):
    name: str
    last_reading: float | None
    age: str


class Machines(NamedTuple):
    shown: list[Machine]
    total: int  # that pass the search
    is_whole: bool  # false if a shard has more than are listed
    age: str | None  # of the list, if it is old enough to lack a new machine


class _Index(NamedTuple):
    names: list[str]
    folded: list[str]
    is_whole: bool


async def list_machines(site: Site, search: str, offset: int) -> Machines | None:
    """One page of them, by name. None while they cannot be listed."""
    query = Query("machines", partial(_make_index, site), is_slow_to_change=True)
    if (index := await site.queries.latest(query, is_vital=True)) is None:
        return None
    found, seconds = index.names, site.queries.measure_age(query.key)
    if wanted := fold_name(search):
        found = [name for name, folded in zip(found, index.folded, strict=True) if wanted in folded]
    shown = await asyncio.gather(*(_describe(site, n) for n in found[offset : offset + PAGE_SIZE]))
    age = say_length(seconds) if seconds > _OLDEST_UNTOLD else None
    return Machines(shown, len(found), index.is_whole, age)


async def _make_index(site: Site) -> _Index:
    names, is_whole = await site.access.fetch_entities()

    def sort() -> _Index:
        # With numbers of one length, P-2 comes before P-10.
        names.sort(key=lambda name: _DIGITS.sub(lambda run: run[0].zfill(20), name.casefold()))
        return _Index(names, [name.casefold() for name in names], is_whole)

    return await in_thread(sort)


async def _describe(site: Site, name: str) -> Machine:
    last = find_last_moment(await read_recent(site, name, _READ_OF_EACH))
    return Machine(name, last, "" if last is None else say_age(last))
