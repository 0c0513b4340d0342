"""The one routine that reads histories as a plant's record, for files, remines and firing alike."""

from collections.abc import Iterable
from itertools import pairwise

import msgspec
import numpy as np

from qarma.core.base.arrays import Flags, Ints, pair_up
from qarma.core.events.mapped import Column
from qarma.core.histories.derived.slots import Occurrence, SlotReader
from qarma.core.histories.notes import LEFT_OUT, Reason, Verdict, name_verdicts
from qarma.core.histories.options import DataOptions
from qarma.core.histories.outcomes import find_holding_any, has_evidence, is_evidence
from qarma.core.histories.screening.answers import judge_by_answers
from qarma.core.histories.screening.cleaning import clean, is_stored_end, withdraw
from qarma.core.histories.screening.corrections import NO_CORRECTIONS, Corrections
from qarma.core.histories.screening.failures import Downtime, Holdings, find_repeats
from qarma.core.histories.screening.periods import Periods, find_excluded, just_before
from qarma.core.histories.screening.stops import Marks, find_stops, tells_running
from qarma.core.histories.table import Cells, Histories, Keys


def screen(
    histories: Histories,
    options: DataOptions,
    corrections: Corrections = NO_CORRECTIONS,
    past: Histories | None = None,
) -> Histories:
    """Mend the readings, and note which histories are left out, and why.

    Together with the `past`, which is read and not returned, they must be whole entities. Only the
    entry of a withdrawn failure is dropped.
    """
    if not (options.horizon or changes_anything(options, corrections)):
        return histories
    histories, verdicts = _correct(histories, options, corrections)
    whole, count = slim_for_screening(histories, options), len(histories)
    if past is not None and len(past):
        whole = Histories.concat([whole, slim_for_screening(clean(past, options), options)])
    downtime = Downtime.of(whole, options)
    stops = find_stops(Marks.of(whole, options.running), options) if options.running else None
    reasons = list_idle_reasons(whole.keys, downtime, stops, options, corrections)
    for target in options.target:
        repeats = find_repeats(whole, Holdings.of(whole, target, options), options)
        reasons[repeats] = reasons[repeats].clip(Reason.DOWN)
        later = np.append(repeats, downtime.goes_on[target])
        verdicts[name_verdicts(target)][later[later < count]] = Verdict.GOES_ON
    reasons = reasons[:count]
    if options.horizon:
        holds = find_holding_any(histories, options)
        reasons[(reasons == 0) & _find_log_entries(histories, holds, options)] = Reason.LOG_ENTRY
        reasons[(reasons == 0) & _find_cut_short(whole, options)[:count]] = Reason.CUT_SHORT
    is_running = has_evidence(histories, options) & (reasons <= Reason.CUT_SHORT)
    for target in options.target if corrections else ():
        own = judge_by_answers(histories, is_running, target, options, corrections)
        np.copyto(verdicts[name_verdicts(target)], own, where=own > 0)
    return add_notes(histories, {LEFT_OUT: reasons} | verdicts)


def list_idle_reasons(
    keys: Keys,
    downtime: Downtime,
    stops: Ints | None,
    options: DataOptions,
    corrections: Corrections,
) -> Ints:
    window = options.window or 0
    reasons = Reason.SETTLING * downtime.settling.cover(keys, window).astype(np.int8)
    reasons = reasons if stops is None else np.maximum(reasons, stops)
    reasons[downtime.stopped.cover(keys, window)] = Reason.STOPPED
    reasons[downtime.down.cover(keys, window)] = Reason.DOWN
    reasons[find_excluded(keys, corrections.excluded, window)] = Reason.EXCLUDED
    return reasons


def add_notes(histories: Histories, notes: dict[Column, Ints]) -> Histories:
    noted = {column: (np.flatnonzero(own), own) for column, own in notes.items() if own.any()}
    return histories.with_columns(
        {c: Cells.of(rows, own[rows]) for c, (rows, own) in noted.items()}
    )


def slim_for_screening(histories: Histories, options: DataOptions) -> Histories:
    def is_needed(column: Column) -> bool:
        return (
            not is_evidence(column, options)
            or is_stored_end(column, options)
            or bool(options.running and tells_running(column, options.running))
            or any(repair.reveals(column.item) for repair in options.reset_on)
        )

    return histories.select(is_needed)


def changes_anything(options: DataOptions, corrections: Corrections) -> bool:
    """Otherwise, only some histories call for screening: see `Signs`."""
    asked: list[object] = [options.running, options.valid, options.category, options.failure_end]
    asked += [options.merge_failures, options.horizon and (options.window or options.reset_on)]
    return any(asked) or bool(corrections)


class Signs(msgspec.Struct):
    """What one part of the histories tells of whether they need screening, which costs a copy."""

    failures: list[tuple[int, str, float]]  # the target's number, the entity and the time
    has_log_entries: bool

    @classmethod
    def of(cls, part: Histories, options: DataOptions) -> "Signs":
        failures = []
        for number, target in enumerate(options.target):
            _, entity, times, _ = Holdings.of(part, target, options)
            names = (part.keys.entities[code] for code in entity.tolist())
            failures += [(number, *pair) for pair in zip(names, times.tolist(), strict=True)]
        entries = _find_log_entries(part, find_holding_any(part, options), options)
        return cls(failures, bool(entries.any()))


def needs_screening(parts: Iterable[Signs], options: DataOptions, corrections: Corrections) -> bool:
    if changes_anything(options, corrections) or not options.horizon:
        return changes_anything(options, corrections)
    failures = []
    for signs in parts:
        if signs.has_log_entries:
            return True
        failures += signs.failures
    pairs = pairwise(sorted(failures))
    return any(
        one[:2] == other[:2] and other[2] <= one[2] + options.horizon for one, other in pairs
    )


def _correct(
    histories: Histories, options: DataOptions, corrections: Corrections
) -> tuple[Histories, dict[Column, Ints]]:
    """As if the withdrawn failures had never been sent. Also starts each target's verdicts."""
    histories, withdrawn = withdraw(clean(histories, options), options, corrections.withdrawn)
    is_kept = np.ones(len(histories), np.bool_)
    if withdrawn:
        holds = find_holding_any(histories, options)
        were = np.logical_or.reduce(list(withdrawn.values())) & ~holds
        is_kept = ~were | _find_readings(histories, were | holds, options)
    verdicts = {name_verdicts(t): np.zeros(len(histories), np.int8) for t in options.target}
    for target, rows in () if options.horizon else withdrawn.items():
        verdicts[name_verdicts(target)][rows] = Verdict.HEALTHY
    kept = histories if is_kept.all() else histories.take(is_kept)
    return kept, {column: own[is_kept] for column, own in verdicts.items()}


def _find_log_entries(histories: Histories, holds: Flags, options: DataOptions) -> Flags:
    """Failures that come with fields of their own, such as a remark, and with no reading."""
    if not (holds := holds & has_evidence(histories, options)).any():
        return holds
    return holds & ~_find_readings(histories, holds, options)


def _find_readings(histories: Histories, among: Flags, options: DataOptions) -> Flags:
    """Those of these histories that have a field which others have too."""
    by_field: dict[str, list[Ints]] = {}
    for column in histories.columns:
        if is_evidence(column, options):
            field = column.item.partition("=")[0]
            by_field.setdefault(field, []).append(histories.column(column).rows)
    found = np.zeros(len(histories), np.bool_)
    for rows in map(np.concatenate, by_field.values()):
        if not among[rows].all():
            found[rows] = True
            if found[among].all():
                break
    return found & among


def _find_cut_short(histories: Histories, options: DataOptions) -> Flags:
    """The histories within a horizon before a repair, if no failure lies in that horizon."""
    keys, horizon = histories.keys, options.horizon or 0
    is_repair = np.zeros(len(histories), np.bool_)
    for repair in options.reset_on:
        is_repair |= SlotReader(histories, options).read(Occurrence(repair)) == 1
    is_repair &= ~np.isnan(keys.time)
    entity, time = keys.entity[is_repair], keys.time[is_repair]
    holds = find_holding_any(histories, options) & ~np.isnan(keys.time)
    failures = np.sort(pair_up(keys.entity[holds], keys.time[holds]))
    before = np.searchsorted(failures, pair_up(entity, time - horizon))
    is_planned = before == np.searchsorted(failures, pair_up(entity, time), "right")
    entity, time = entity[is_planned], time[is_planned]
    return Periods.of(keys.entities, entity, just_before(time - horizon), time).cover(keys)
