"""One entity over time: the items of some rules against their bounds, its alerts and failures."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from msgspec import UNSET

from qarma.core.alerts.messages import Alert
from qarma.core.alerts.unusual.bands import name_band, name_readings
from qarma.core.base.arrays import Flags, Floats
from qarma.core.events.mapped import Column
from qarma.core.events.times import as_time
from qarma.core.histories.derived.watches import read_watch
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.outcomes import find_holding, find_occurrences
from qarma.core.histories.screening.corrections import AlertSpan
from qarma.core.histories.table import Histories
from qarma.core.histories.targets import parse_target
from qarma.core.rules.conditions import Condition
from qarma.core.rules.firing import fire_antecedent
from qarma.core.rules.rendered import RenderedRule
from qarma.core.rules.wording import name_in_words


class Span(NamedTuple):
    """How long an alert was open."""

    opened: float
    resolved: float  # infinite while it is open
    alert: Alert


class Bound(NamedTuple):
    sign: str
    value: float


@dataclass(frozen=True, eq=False)
class Track:
    """One item's values in the order of time. An item without an attribute has only times."""

    item: str
    name: str
    has_values: bool
    times: Floats
    low: Floats
    high: Floats
    fired: Flags  # where a whole rule with this item holds
    bounds: list[Bound]
    band: tuple[Floats, Floats, Floats] | None = None  # the times and ends of what is expected


@dataclass(frozen=True, eq=False)
class Timeline:
    """Histories without times are numbered from 1, and then no alert can be placed."""

    is_timed: bool
    start: float
    end: float
    tracks: list[Track]
    alerts: list[Span]
    failures: Floats


def _list_spans(alerts: Iterable[Alert]) -> list[Span]:
    """Join the messages of each alert, which may come in any order. The earliest is first."""
    spans: dict[str, Span] = {}
    for alert in alerts:
        if alert.status == "resolved":
            opened = as_time(None if alert.opened is UNSET else alert.opened)
            spans[alert.id] = Span(opened, as_time(alert.time), alert)
        else:
            spans.setdefault(alert.id, Span(as_time(alert.time), math.inf, alert))
    timed = [span for span in spans.values() if not math.isnan(span.opened + span.resolved)]
    return sorted(timed, key=lambda span: span.opened)


def find_span(alert: Alert, clear_after: int) -> AlertSpan | None:
    """The histories on which it fired, by its last message. None if they have no times."""
    if not (spans := _list_spans([alert])):
        return None
    opened, resolved, _ = spans[0]
    if alert.status == "firing" or alert.late:
        return AlertSpan(alert.entity, alert.target, opened, opened if alert.late else None)
    clear = {None: clear_after, "replaced": 1}.get(alert.reason, 0)
    return AlertSpan(alert.entity, alert.target, opened, max(resolved, opened), clear)


def make_timeline(
    histories: Histories,
    options: HistoryOptions,
    targets: Iterable[str],
    rule_groups: Sequence[Sequence[RenderedRule]],
    alerts: Iterable[Alert],
) -> Timeline:
    """`histories` are one entity's, with their derived items.

    An item shows the bounds of the first of the `rule_groups` that has it, so that the rules behind
    an alert are not lost among the rest of their set.
    """
    keys = histories.keys
    is_timed = not np.isnan(keys.time).all()
    times = keys.time if is_timed else np.argsort(np.argsort(keys.position)).astype(np.float64) + 1
    start, end = float(np.nanmin(times)), float(np.nanmax(times))
    tracks: dict[Column, Track] = {}
    for rules in rule_groups:
        for column, track in _make_tracks(histories, times, rules).items():
            tracks.setdefault(column, track)
    failures: list[Floats] = [np.zeros(0)]
    for target in map(parse_target, targets):
        holds = find_holding(histories, target, options)
        occurrences = find_occurrences(histories, target, holds, options)[1]
        failures.append(occurrences if is_timed else times[holds])
    spans = [s for s in _list_spans(alerts) if is_timed and s.opened <= end and s.resolved >= start]
    failed_at = np.unique(np.concatenate(failures))
    start = min([start, *failed_at[:1].tolist()])  # a window's failure lies before its end
    return Timeline(is_timed, start, end, list(tracks.values()), spans, failed_at)


def _make_tracks(
    histories: Histories, times: Floats, rules: Sequence[RenderedRule]
) -> dict[Column, Track]:
    bounds: dict[Column, set[Bound]] = {}
    fired: dict[Column, Flags] = {}
    names: dict[Column, str] = {}
    for rule in rules:
        conditions = [written.condition for written in rule.antecedent]
        holds = fire_antecedent(conditions, histories)
        for condition, written in zip(conditions, rule.antecedent, strict=True):
            column, watch = Column(condition.item, condition.attr), read_watch(condition.item)
            if watch and (own := name_readings(watch.sensor)) in histories.columns:
                fired[own], names[own] = holds | fired.get(own, False), watch.sensor
                bounds[own] = set()
                continue
            bounds.setdefault(column, set()).update(_list_bounds(condition))
            fired[column] = holds | fired.get(column, False)
            names[column] = written.name if written.label else name_in_words(written.name)
    tracks = {}
    for column, name in names.items():
        rows, low, high = histories.column(column)
        if column.attr is None:
            rows = histories.rows_with(column.item)
            low = high = np.zeros(len(rows))
        order = np.argsort(times[rows])[: np.count_nonzero(~np.isnan(times[rows]))]
        rows, ordered_bounds = rows[order], sorted(bounds[column], key=lambda bound: bound[::-1])
        cells = times[rows], low[order], high[order], fired[column][rows]
        band = None if column.item else _read_band(histories, times, name)
        tracks[column] = Track(
            column.item or name, name, bool(column.attr), *cells, ordered_bounds, band
        )
    return tracks


def _list_bounds(condition: Condition) -> list[Bound]:
    sides = (condition.lower, "≥>"), (condition.upper, "≤<")
    bounds = [Bound(signs[side.is_strict], side.value) for side, signs in sides if side]
    return bounds if condition.equals is None else [*bounds, Bound("=", condition.equals)]


def _read_band(histories: Histories, times: Floats, sensor: str) -> tuple[Floats, Floats, Floats]:
    rows, low, high = histories.column(name_band(sensor))
    order = np.argsort(times[rows])[: np.count_nonzero(~np.isnan(times[rows]))]
    return times[rows[order]], low[order], high[order]
