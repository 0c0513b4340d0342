"""The readings that normal is learned from, and what must be known of each machine to pick them."""

import math
from collections.abc import Iterable, Mapping
from typing import Self

import msgspec
import numpy as np

from qarma.core.base.arrays import Flags, Ints, find_extremes, offsets, sort_rows
from qarma.core.histories.derived.normals import Period
from qarma.core.histories.derived.series import Series
from qarma.core.histories.derived.slots import Occurrence, SlotReader
from qarma.core.histories.notes import LEFT_OUT, Reason, Verdict, read_note
from qarma.core.histories.options import DataOptions
from qarma.core.histories.outcomes import Labelled, find_holding_any, read_verdicts
from qarma.core.histories.pieces.digests import digest_keys, digest_names
from qarma.core.histories.screening.screen import add_notes
from qarma.core.histories.table import Histories

_STRETCH = 500  # readings: a long life is thinned by whole stretches, which windows need


class Life(msgspec.Struct, array_like=True):
    """Of one entity. A time is NaN if there is none."""

    histories: int
    first: float
    last: float
    repair: float  # the latest


class Census(msgspec.Struct):
    lives: dict[str, Life] = {}
    failures: int = 0  # the histories that hold a target, up to some time

    @classmethod
    def of(cls, part: Histories, options: DataOptions, until: float) -> Self:
        """It reads only the keys, the targets and the repairs."""
        (names, entity, time, _), is_repair = part.keys, find_repairs(part, options)
        columns = (
            np.bincount(entity, minlength=len(names)),
            find_extremes(np.fmin, entity, time, len(names)),
            find_extremes(np.fmax, entity, time, len(names)),
            find_extremes(np.fmax, entity[is_repair], time[is_repair], len(names)),
        )
        lives = map(Life, *(column.tolist() for column in columns))
        failures = int((find_holding_any(part, options) & (time <= until)).sum())
        return cls(dict(zip(names, lives, strict=True)), failures)

    @classmethod
    def join(cls, parts: Iterable["Census"]) -> Self:
        whole = cls()
        for part in parts:
            whole.failures += part.failures
            for name, life in part.lives.items():
                if (own := whole.lives.setdefault(name, life)) is not life:
                    own.histories += life.histories
                    own.first = _pick(own.first, life.first, own.first > life.first)
                    own.last = _pick(own.last, life.last, own.last < life.last)
                    own.repair = _pick(own.repair, life.repair, own.repair < life.repair)
        return whole


def _pick(own: float, other: float, is_beaten: bool) -> float:
    return other if is_beaten or math.isnan(own) else own


def find_repairs(histories: Histories, options: DataOptions) -> Flags:
    found = np.zeros(len(histories), np.bool_)
    for repair in options.reset_on:
        found |= SlotReader(histories, options).read(Occurrence(repair)) == 1
    return found


def take_healthy(
    screened: Histories,
    options: DataOptions,
    periods: Mapping[str, Period],
    most: int | None = None,
) -> Histories:
    """Those within their machines' periods, or about the `most` of each.

    Known faults, and what led up to them, are noted as excluded.
    """
    is_faulty = find_holding_any(screened, options)
    for outcomes in Labelled(screened, options).outcomes:
        is_faulty |= outcomes.positive | (False if outcomes.too_late is None else outcomes.too_late)
        is_faulty |= read_verdicts(screened, outcomes.target, options) >= Verdict.AVERTED
    reasons = np.where(is_faulty, Reason.EXCLUDED, read_note(screened, LEFT_OUT))
    keys, never = screened.keys, Period(math.inf, -math.inf)
    own = [periods.get(name, never) for name in keys.entities]
    since, until = (np.array(ends)[keys.entity] for ends in _list_ends(own))
    kept = (since <= until) & ~(keys.time < since) & ~(keys.time > until)
    if most:
        kept &= _thin_out(screened, kept, most) | find_repairs(screened, options)
    noted = add_notes(screened, {LEFT_OUT: reasons}) if is_faulty.any() else screened
    return noted if kept.all() else noted.take(kept)


def _list_ends(periods: list[Period]) -> tuple[list[float], list[float]]:
    return [period.since for period in periods], [period.until for period in periods]


def _thin_out(histories: Histories, among: Flags, most: int) -> Flags:
    keys, rows = histories.keys, np.flatnonzero(among)
    rows = rows[sort_rows(keys.entity[rows], keys.time[rows])]
    entity, chosen = keys.entity[rows], np.zeros(len(histories), np.bool_)
    lengths = np.bincount(entity, minlength=len(keys.entities))
    rank = np.arange(len(rows)) - offsets(lengths)[entity]
    chosen[rows] = rank // _STRETCH % -(-lengths[entity] // most) == 0
    return chosen


def take_share(histories: Histories, share: float) -> Histories:
    """By their keys alone."""
    lots = digest_keys(histories.keys, digest_names(histories.keys.entities)) / 2.0**64
    return histories if share >= 1 else histories.take(lots < share)


def list_stretches(series: Series, repairs: Flags) -> list[Ints]:
    """The rows of each machine's readings from one repair to the next, in their order."""
    opens = np.append(True, (np.diff(series.entity) != 0) | repairs[:-1])[: len(series)]
    rows = np.flatnonzero(series.has_evidence & ~repairs)
    return np.split(rows, np.flatnonzero(np.diff(np.cumsum(opens)[rows])) + 1) if len(rows) else []
