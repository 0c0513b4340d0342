"""Lays out a timeline for `timeline.html`. Places are percentages, so a chart fits any width."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from functools import partial
from typing import NamedTuple

import numpy as np

from qarma.core.alerts.timelines import Timeline, Track
from qarma.core.base.arrays import Floats, Ints
from qarma.core.events.times import FIRST_TIMESTAMP, format_time
from qarma.core.events.zones import localize
from qarma.core.rules.wording import round_value

_COLUMNS = 300  # more points than twice this are thinned to each column's extremes
_MOST_DOTTED = 60  # so few points each get a dot
_GAP = 5  # the line breaks where readings lie this many times further apart than usual
_LABEL_HEIGHT = 12  # percent of a panel: labels that are closer would overlap
_DAY = 86400
_TIME_STEPS = (1, 5, 15, 30, 60, 120, 300, 900, 1800, 3600, 7200, 10800, 21600, 43200, _DAY)


class Mark(NamedTuple):
    place: float
    label: str


@dataclass(frozen=True)
class Panel:
    track: Track
    path: str
    ticks: list[Mark]
    bounds: list[Mark]  # a label is empty where it would cover another
    dots: list[tuple[float, float]]
    firings: list[tuple[float, float]]
    band: str = ""  # the outline of what is expected


@dataclass(frozen=True)
class Chart:
    panels: list[Panel]
    left_out: list[str]  # the items for which there was no room
    ticks: list[Mark]
    alerts: list[tuple[float, float, str]]  # the left edge, the width and a title
    failures: list[Mark]
    period: str


def lay_out(timeline: Timeline, most_panels: int, zone: tzinfo | None = None) -> Chart:
    show = partial(format_time, zone=zone)
    start, end = timeline.start, timeline.end
    margin = (end - start) / 50 or 1
    across = _Scale(start - margin, end + margin)
    alerts = []
    for opened, resolved, _ in timeline.alerts:
        left, right = np.clip(across.place(np.array([opened, resolved])), 0, 100).tolist()
        until = "still open" if math.isinf(resolved) else f"resolved at {show(resolved)}"
        title = f"Alert opened at {show(opened)}, {until}"
        alerts.append((left, round(max(right - left, 0.4), 2), title))
    failures = dict(zip(across.place(timeline.failures).tolist(), timeline.failures, strict=True))
    period = f"{show(start)} to {show(end)}"
    return Chart(
        [_lay_out_panel(track, across) for track in timeline.tracks[:most_panels]],
        [track.name for track in timeline.tracks[most_panels:]],
        [
            Mark(float(across.place(at)), label)
            for at, label in _find_time_ticks(start, end, zone or UTC)
        ],
        alerts,
        [Mark(place, f"Failure at {show(at)}") for place, at in failures.items()],
        period if timeline.is_timed else f"{end:,.0f} readings without times, in their order",
    )


def ticks(least: float, most: float, about: int = 4) -> list[float]:
    """Round numbers for an axis, which span at least from `least` to `most`."""
    rough = (most / about - least / about) or abs(most) or 1
    power = 10 ** math.floor(math.log10(rough))
    step = power * next(factor for factor in (1, 2, 5, 10) if factor * power >= rough * 0.999)
    first = math.floor(least / step + 1e-9)
    return [n * step for n in range(first, max(math.ceil(most / step - 1e-9), first + 1) + 1)]


class _Scale(NamedTuple):
    at_0: float
    at_100: float

    def place(self, values: Floats | float) -> Floats:
        # Halves, so that no difference overflows.
        share = (np.asarray(values) / 2 - self.at_0 / 2) / (self.at_100 / 2 - self.at_0 / 2 or 1)
        places: Floats = np.round(share * 100, 2)
        return places


def _lay_out_panel(track: Track, across: _Scale) -> Panel:
    x = across.place(track.times)
    if not track.has_values:
        plain, fired = (np.unique(x[f].round(1)).tolist() for f in (~track.fired, track.fired))
        return Panel(track, "", [], [], [(at, 50) for at in plain], [(at, 50) for at in fired])
    values = np.concatenate([track.low, track.high, [bound.value for bound in track.bounds]])
    values = np.concatenate([values, *(track.band or ())[1:]])
    least, most = float(values.min()), float(values.max())
    margin = most / 12 - least / 12
    margin = margin if margin > abs(most) * 1e-12 + 1e-300 else abs(most) / 10 or 1
    bottom, top = max(least - margin, -1e308), min(most + margin, 1e308)
    upwards = _Scale(top, bottom)
    # A history with several values is drawn by the one that the rule looks at.
    is_upper = all(bound.sign in "≤<" for bound in track.bounds)
    y = upwards.place(track.low if is_upper else track.high).clip(0, 100)
    kept = _thin(x, y)
    opens = np.diff(_number_runs(track.times)[kept], prepend=-1) != 0
    is_dotted = (opens & np.append(opens[1:], True)[: len(opens)]) | (len(x) <= _MOST_DOTTED)
    points = list(zip(x[kept].tolist(), y[kept].tolist(), strict=True))
    firings = np.flatnonzero(track.fired)
    firings = firings[_thin(x[firings], y[firings])]
    levels = [level for level in ticks(bottom, top) if bottom <= level <= top]
    return Panel(
        track,
        "".join(f"{'LM'[o]}{a:g} {b:g}" for o, (a, b) in zip(opens.tolist(), points, strict=True)),
        [Mark(float(upwards.place(level)), f"{level:.6g}") for level in levels],
        _mark_bounds(track, upwards),
        [point for point, dotted in zip(points, is_dotted, strict=True) if dotted],
        list(zip(x[firings].tolist(), y[firings].tolist(), strict=True)),
        _outline_band(track, across, upwards),
    )


def _outline_band(track: Track, across: _Scale, upwards: _Scale) -> str:
    if not track.band or not len(times := track.band[0]):
        return ""
    x, low, high = across.place(times), *(upwards.place(end) for end in track.band[1:])
    opens = np.diff(_number_runs(times), prepend=-1) != 0
    column = np.diff((x * _COLUMNS / 100).astype(np.int64), prepend=-1) != 0
    firsts = np.flatnonzero(opens | column)  # each stands for its column, with its widest ends
    bottom, top = np.maximum.reduceat(low, firsts), np.minimum.reduceat(high, firsts)
    parts = []
    for run in np.split(np.arange(len(firsts)), np.flatnonzero(opens[firsts])[1:]):
        there = [f"{x[firsts[n]]:g} {top[n]:g}" for n in run]
        back = [f"{x[firsts[n]]:g} {bottom[n]:g}" for n in run[::-1]]
        parts.append(f"M{'L'.join(there + back)}Z")
    return "".join(parts)


def _number_runs(times: Floats) -> Ints:
    steps = np.diff(times)
    is_gap = steps > _GAP * np.median(steps) if len(steps) else steps > 0
    return np.append(0, np.cumsum(is_gap))[: len(times)]


def _mark_bounds(track: Track, upwards: _Scale) -> list[Mark]:
    marks, last_labelled = [], math.inf
    for sign, value in track.bounds:
        place = float(upwards.place(value))
        has_room = last_labelled - place >= _LABEL_HEIGHT
        last_labelled = place if has_room else last_labelled
        marks.append(Mark(place, f"{sign} {round_value(value, value)}" if has_room else ""))
    return marks


def _thin(x: Floats, y: Floats) -> Ints:
    """Keep the highest and the lowest point of each column, so that no spike is lost."""
    if len(x) <= 2 * _COLUMNS:
        return np.arange(len(x))
    column = (x * _COLUMNS / 100).astype(np.int64)
    order = np.lexsort((y, column))
    is_edge = np.diff(column[order], prepend=-1, append=_COLUMNS + 1) != 0
    return np.sort(order[is_edge[:-1] | is_edge[1:]])


def _find_time_ticks(start: float, end: float, zone: tzinfo) -> list[tuple[float, str]]:
    if start < FIRST_TIMESTAMP:
        found = [(at, f"{at:.10g}") for at in ticks(start, end, 6) if start <= at <= end]
        return found or [(start, f"{start:.10g}")]
    rough = (end - start) / 6
    step = next((s for s in _TIME_STEPS if s >= rough), None) or _DAY * math.ceil(rough / _DAY)
    shape = "%H:%M:%S" if step < 60 else "%H:%M" if end - start < _DAY else "%b %d %H:%M"
    if step >= _DAY:
        shape = "%b %d" if end - start < 300 * _DAY else "%b %Y"
    ahead = (datetime.fromtimestamp(end, zone).utcoffset() or timedelta()).total_seconds()
    numbers = range(math.ceil((start + ahead) / step), math.floor((end + ahead) / step) + 1)
    times = [float(localize(n * step, zone)) for n in numbers]
    return [(at, datetime.fromtimestamp(at, zone).strftime(shape)) for at in times or [start]]
