"""What can be mended in each history by itself: invalid readings, codes and withdrawn failures."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from qarma.core.base.arrays import Flags, Ints, renumber
from qarma.core.base.errors import InputError
from qarma.core.events.mapped import FAILURE_END, VALUE, Column
from qarma.core.events.times import as_time
from qarma.core.events.values import fold, fold_cached, number_text
from qarma.core.histories.grouping import target_times
from qarma.core.histories.options import DataOptions
from qarma.core.histories.outcomes import find_holding
from qarma.core.histories.screening.corrections import Withdrawal
from qarma.core.histories.screening.periods import Periods, just_before
from qarma.core.histories.table import Cells, Histories
from qarma.core.histories.targets import Target, spell_target

_NONE = Histories.empty().cells


def clean(histories: Histories, options: DataOptions) -> Histories:
    """It keeps every history, and may be done twice."""
    histories = _drop_invalid(histories, options)
    return _read_stored_ends(_spell_codes(histories, options), options)


def _drop_invalid(histories: Histories, options: DataOptions) -> Histories:
    """Of a history's least and greatest value, the valid one then stands for both."""
    changed: dict[Column, Cells] = {}
    for valid in options.valid:
        for column in filter(valid.covers, histories.columns):
            rows, low, high = changed.get(column) or histories.column(column)
            has_low, has_high = valid.admits(low), valid.admits(high)
            if not (has_low & has_high).all():
                cells = Cells(rows, np.where(has_low, low, high), np.where(has_high, high, low))
                changed[column] = cells.take(has_low | has_high)
    return histories.with_columns(changed)


def _spell_codes(histories: Histories, options: DataOptions) -> Histories:
    """A code becomes a text item, such as `alarm=17`."""
    fields, changed = set(map(fold, options.category)), dict[Column, Cells]()
    having: defaultdict[str, list[Ints]] = defaultdict(list)
    for column in histories.columns if fields else ():
        if column.attr == VALUE and fold_cached(column.item) in fields:
            (rows, low, high), changed[column] = histories.column(column), _NONE
            rows, codes = np.append(rows, rows[low != high]), np.append(low, high[low != high])
            order = np.argsort(codes, kind="stable")
            distinct, firsts = np.unique(codes[order], return_index=True)
            for code, own in zip(distinct, np.split(rows[order], firsts[1:]), strict=False):
                having[f"{column.item}={number_text(code)}"].append(own)
    texts = {Column(item): Cells.of(np.unique(np.concatenate(r))) for item, r in having.items()}
    return histories.with_columns(changed | texts)


def is_stored_end(column: Column, options: DataOptions) -> bool:
    """Before `--failure-end` was given, its field was stored as any other."""
    field = column.item.partition("=")[0]
    return bool(options.failure_end and fold_cached(field) == fold_cached(options.failure_end))


def _read_stored_ends(histories: Histories, options: DataOptions) -> Histories:
    if not (stored := [column for column in histories.columns if is_stored_end(column, options)]):
        return histories
    ends, (rows, _, high) = np.full(len(histories), np.nan), histories.column(FAILURE_END)
    ends[rows] = high
    for column in stored:
        rows, _, high = histories.column(column)
        written = high.tolist() if column.attr else [column.item.partition("=")[2]] * len(rows)
        for row, value in zip(rows.tolist(), written, strict=True):
            with suppress(InputError):
                ends[row] = np.fmax(ends[row], as_time(value, options.date_order, options.zone))
    rows = np.flatnonzero(~np.isnan(ends))
    return histories.with_columns(
        dict.fromkeys(stored, _NONE) | {FAILURE_END: Cells.of(rows, ends[rows])}
    )


def withdraw(
    histories: Histories, options: DataOptions, withdrawn: Sequence[Withdrawal]
) -> tuple[Histories, dict[Target, Flags]]:
    """Also returns, for each target, the histories that no longer hold it."""
    taken: dict[Target, Flags] = {}
    for target in options.target if withdrawn else ():
        own = [each for each in withdrawn if spell_target(each.target) == spell_target(target)]
        codes: dict[str, int] = {}
        entity = renumber((each.entity for each in own), codes)
        first, last = np.array([(each.first, each.last) for each in own]).reshape(-1, 2).T
        periods = Periods.of(list(codes), entity, just_before(first), last)
        is_within = periods.cover(histories.keys, options.window or 0)
        if (rows := is_within & find_holding(histories, target, options)).any():
            taken[target] = rows
    for target, rows in taken.items():
        named = {column[:2] for column in target.columns(histories.columns, options.attr)}
        named |= {target_times(target)[:2], FAILURE_END[:2]}
        cells = {c: histories.column(c) for c in histories.columns if c[:2] in named}
        histories = histories.with_columns({c: o.take(~rows[o.rows]) for c, o in cells.items()})
    return histories, taken
