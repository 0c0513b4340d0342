"""Chooses the settings that only some of the files need."""

import glob
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import takewhile
from pathlib import Path

import numpy as np

from qarma.core.events.fields import Roles
from qarma.core.events.tables import Table
from qarma.core.files.own_settings import OwnSetting, matches
from qarma.core.histories.options import DataOptions
from qarma.core.inspection.choices import Choice
from qarma.core.inspection.clocks import Clock, read_clock
from qarma.core.inspection.fields import Source, describe_fields


def choose_for_files(
    paths: Sequence[str], among: Sequence[str], settings: Mapping[str, str], reason: str
) -> Choice:
    """The settings hold for these files, and for none of the others."""
    own = (
        str(OwnSetting(pattern, name, value))
        for pattern in name_files(paths, among)
        for name, value in settings.items()
    )
    return Choice({"for_file": list(own)}, reason)


def name_files(paths: Sequence[str], among: Sequence[str]) -> list[str]:
    """One pattern if that will do, since it also fits next month's file."""
    names, others = [Path(path).name for path in paths], [p for p in among if p not in paths]
    start = _share_start(names).rstrip("0123456789-")
    end = _share_start([name[len(start) :][::-1] for name in names])[::-1]
    for patterns in (
        [f"{glob.escape(start)}*{glob.escape(end)}"] * (len(set(names)) > 1 and bool(start)),
        list(dict.fromkeys(map(glob.escape, names))),
    ):
        if patterns and not any(matches(path, own) for path in others for own in patterns):
            return patterns
    return list(map(glob.escape, paths))


def _share_start(names: list[str]) -> str:
    letters = takewhile(lambda own: len(set(own)) == 1, zip(*names, strict=False))
    return "".join(own[0] for own in letters)


def choose_date_orders(
    clocks: Sequence[tuple[Source, Clock]], among: Sequence[str], options: DataOptions
) -> Iterator[Choice]:
    """The readings come first. Their order is the common one, as their live events will have it."""
    common, differing = options.date_order, defaultdict[tuple[str, str], list[str]](list)
    for source, clock in clocks:
        for table, own in _read_each(source, clock, options):
            if not own.date_order or table.date_order:
                continue
            if own.is_order_guessed and source is not clocks[0][0]:
                own = _fit_to_readings(own, clocks[0][1], common)
            if common is None and (source is clocks[0][0] or own.date_order != "serial"):
                common = own.date_order
                yield Choice({"date_order": common or ""}, _explain(own))
            elif own.date_order != common:
                differing[own.date_order or "", _explain(own)].append(table.source)
    for (order, reason), paths in differing.items():
        yield choose_for_files(paths, among, {"date_order": order}, reason)


def _read_each(source: Source, clock: Clock, options: DataOptions) -> Iterator[tuple[Table, Clock]]:
    """Files that are alike share their order, unless one of them rules it out."""
    is_mixed = clock.date_order in ("dmy", "mdy") and len(source.tables) > 1
    is_mixed = is_mixed and bool(np.isnan(clock.times[clock.field.rows]).any())
    for table in source.tables:
        fields = describe_fields([table], Roles(options)) if is_mixed else []
        own = next((read_clock(f, None) for f in fields if f.name == clock.field.name), clock)
        yield table, own if own.date_order and not own.is_order_guessed else clock


def _fit_to_readings(log: Clock, readings: Clock, common: str | None) -> Clock:
    """A short log may read both ways, but only one puts it among the readings."""
    first, last = np.nanmin(readings.times), np.nanmax(readings.times)

    def rate(order: str) -> tuple[int, bool, bool]:
        times = read_clock(log.field, order).times
        return ((first <= times) & (times <= last)).sum(), order == common, order == log.date_order

    return log._replace(date_order=max(("dmy", "mdy"), key=rate))


def _explain(clock: Clock) -> str:
    first = "day" if clock.date_order == "dmy" else "month"
    if clock.date_order == "serial":
        return "The times are numbers of the size with which a spreadsheet counts days."
    if clock.is_order_guessed:
        return (
            f"All dates read both ways. With the {first} first they lie no further apart, but "
            "check this guess: the orders are dmy and mdy."
        )
    return f"Some dates read both ways, but others can only have the {first} first."
