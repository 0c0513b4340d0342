"""Chooses what each search tries: its items, the levels of their bounds, and its consequents."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints
from qarma.core.base.errors import InputError, suggestion
from qarma.core.base.errors import Notify as Notify
from qarma.core.events.mapped import VALUE, Column
from qarma.core.events.values import fold
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.outcomes import Labelled, find_hidden_items
from qarma.core.histories.table import Histories
from qarma.core.mining.baskets import FrequentItems, find_frequent_items, is_sparse
from qarma.core.mining.dimensions import Dimension, round_levels
from qarma.core.mining.options import MiningOptions
from qarma.core.mining.scope import Item, settle_scope
from qarma.core.mining.thresholds import Criteria
from qarma.core.rules.arrays import Consequent
from qarma.core.rules.conditions import Condition
from qarma.core.rules.consequents import make_consequent

NO_TARGET = -1


class Ladder(NamedTuple):
    """One item's consequents, each asking more than the one before."""

    consequents: list[Condition]
    rows: Ints  # the histories that have the item
    reached: Ints  # how many of the consequents each of them meets

    @classmethod
    def of_one(cls, consequent: Condition, rows: Ints) -> "Ladder":
        return cls([consequent], rows, np.ones(len(rows), np.int64))


class Levels(NamedTuple):
    """All that one search is to try."""

    target: int  # index into the options' targets, or `NO_TARGET`
    histories: Histories  # those whose outcome is known
    positive: Flags | None
    criteria: Criteria
    items: dict[str, Item]
    ladders: list[Ladder]


class PlainBaskets(NamedTuple):
    """A search without a target, of sparse data in which no item has a value."""

    histories: Histories
    criteria: Criteria
    frequent: FrequentItems
    to_levels: Callable[[], Levels]  # the same search, for bit vectors
    target: int = NO_TARGET


Search = Levels | PlainBaskets


class Survey(NamedTuple):
    """What a sample cannot tell of all the histories whose outcome is known."""

    criteria: Criteria
    positives: int
    items: dict[str, int]  # how many have each
    columns: dict[Column, int]
    widest: dict[tuple[Column, bool], Floats]  # the first levels of each lower and upper side


class _Target(NamedTuple):
    number: int
    consequent: Condition
    positive: Flags
    by_level: bool  # every level of its item is a consequent


def choose_levels(
    labelled: Labelled, number: int, options: MiningOptions, notify: Notify
) -> Levels:
    """For the target of that number, whose outcome must be known for some history."""
    histories, outcomes = labelled.histories, labelled.outcomes[number]
    consequent, known = make_consequent(outcomes.target, labelled), outcomes.known
    target = _Target(number, consequent, outcomes.positive[known], labelled.has_levels(number))
    histories = histories if known.all() else histories.take(known)
    return _choose_for(target, histories, labelled.options, options, notify)


def choose_levels_by_sample(
    sample: Histories,
    positive: Flags,
    survey: Survey,
    consequent: Consequent,
    labelling: HistoryOptions,
    notify: Notify,
) -> Levels:
    """With every positive in the sample, levels other than `auto` are those of all histories."""
    target = _Target(consequent.target, consequent.condition, positive, by_level=False)
    return _choose_for(target, sample, labelling, survey.criteria.options, notify, survey)


def choose_levels_for_all(labelled: Labelled, options: MiningOptions, notify: Notify) -> Search:
    """Without a target, every item is a consequent."""
    histories, labelling = labelled.histories, labelled.options
    to_levels = partial(_choose_for, None, histories, labelling, options, notify)
    criteria = Criteria.settle(options, len(histories), None)
    if labelling.attr is None and (frequent := find_frequent_items(histories, criteria.min_count)):
        list_rows = partial(frequent.list_rows, histories)
        if is_sparse(len(histories), frequent.counts, list_rows, has_values=False):
            return PlainBaskets(histories, criteria, frequent, to_levels)
    return to_levels()


def _choose_for(
    target: _Target | None,
    histories: Histories,
    labelling: HistoryOptions,
    options: MiningOptions,
    notify: Notify,
    survey: Survey | None = None,
) -> Levels:
    positive = target.positive if target else None
    positives = int(target.positive.sum()) if target else None
    if survey:
        least = math.ceil(survey.criteria.min_count * (positives or 1) / survey.positives)
        criteria = replace(survey.criteria, min_count=least)
    else:
        criteria = Criteria.settle(options, len(histories), positives)
    # With every level as a consequent, any history that has the target may support a rule.
    supporting = None if target and target.by_level else positive
    hidden = find_hidden_items(histories, labelling)
    frequent = dict(_find_frequent_items(histories, criteria, supporting, hidden, survey))
    scope = settle_scope(list(frequent.values()), criteria, positive)
    thinned: dict[str, int] = {}  # the most levels left in each thinned column

    def thin(dimensions: list[Dimension], around: Flags | None = None) -> list[Dimension]:
        shorter = {}
        for dimension in dimensions:
            if (most := scope.kept(dimension)) != len(dimension.levels):
                thinned[Condition(*dimension.column[:2]).name] = most
                shorter[dimension] = dimension.thinned(most, around)
        rounded = round_levels(shorter.values()) if options.levels == "auto" else {}
        return [rounded.get(d, d) for d in (shorter.get(d, d) for d in dimensions)]

    sides = iter(thin([d for item in frequent.values() for d in item.dimensions], positive))
    items = {}
    for name, item in frequent.items():
        dimensions = list(islice(sides, len(item.dimensions)))
        if not scope.leaves_out(item):
            items[name] = item._replace(dimensions=[d for d in dimensions if len(d.levels)])
    ladders: list[Ladder] = []
    if target and not target.by_level:
        ladders.append(Ladder.of_one(target.consequent, np.flatnonzero(target.positive)))
    elif names := [target.consequent.item] if target else list(items):
        attr = target.consequent.attr if target else _choose_attr(histories, labelling.attr)
        marks = _find_exact_columns(histories) if labelling.consequent == "exact" else None
        ladders += _make_ladders(histories, [Column(n, attr) for n in names], marks, criteria, thin)
    ladders = [
        ladder for ladder in ladders if np.count_nonzero(ladder.reached) >= criteria.min_count
    ]
    if thinned:
        notify(_describe_thinning(thinned))
    number = target.number if target else NO_TARGET
    return Levels(number, histories, positive, scope.criteria, items, ladders)


def _make_ladders(
    histories: Histories,
    columns: list[Column],
    marks: dict[Column, list[Column]] | None,
    criteria: Criteria,
    thin: Callable[[list[Dimension]], list[Dimension]],
) -> Iterator[Ladder]:
    """Each item's consequents: its presence, each exact value in `marks`, or its lower bounds."""
    valued = [c for c in columns if marks is None and c.attr and c in histories.items[c.item]]
    whole = [Dimension.of(c, histories.column(c), False, None, criteria.min_count) for c in valued]
    sides = dict(zip(valued, thin(whole), strict=True))
    for column in columns:
        if side := sides.get(column):
            yield Ladder(side.bounds(), side.cells.rows, side.reached())
        elif marks is not None and column.attr and column in histories.items[column.item]:
            for mark in marks.get(column, []):
                exact = Condition(mark.item, mark.attr, equals=mark.equals)
                yield Ladder.of_one(exact, histories.column(mark).rows)
        else:
            yield Ladder.of_one(Condition(column.item), histories.rows_with(column.item))


def _find_frequent_items(
    histories: Histories,
    criteria: Criteria,
    positive: Flags | None,
    hidden: set[str],
    survey: Survey | None,
) -> Iterator[tuple[str, Item]]:
    sides = (False, True) if criteria.options.bounds == "both" else (False,)
    cell_counts = dict(zip(histories.columns, np.diff(histories.starts).tolist(), strict=True))
    for item, columns in histories.items.items():
        if sum(map(cell_counts.__getitem__, columns)) < criteria.min_count:
            continue  # the quick way to pass over the many rare items of a shop
        rows = histories.rows_with(item)
        count = len(rows) if positive is None else np.count_nonzero(positive[rows])
        if count < criteria.min_count or item in hidden:
            continue
        dimensions, having = [], survey.items[item] if survey else len(rows)
        for column in columns if criteria.max_bounds else ():
            cells = histories.column(column)
            is_always = (survey.columns[column] if survey else len(cells.rows)) == having
            for upper in sides if column.attr else ():
                widest = survey.widest[column, upper] if survey else None
                dimension = Dimension.of(column, cells, upper, positive, criteria.min_count, widest)
                if is_always:  # the widest level is the same as presence
                    dimension = replace(dimension, levels=dimension.levels[1:])
                if len(dimension.levels):
                    dimensions.append(dimension)
        yield item, Item(dimensions, having == criteria.total, rows)


def _choose_attr(histories: Histories, asked: str | None) -> str | None:
    attrs = sorted({c.attr for columns in histories.items.values() for c in columns if c.attr})
    if asked is not None:
        matching = [attr for attr in attrs if fold(attr) == fold(asked)]
        if not matching:
            raise InputError(
                f"--attr: no item has the attribute {asked!r}{suggestion(asked, attrs)}"
            )
        return asked if asked in matching else matching[0]
    if len(attrs) > 1 and VALUE not in attrs:
        raise InputError(f"choose the attribute of consequents with --attr: {', '.join(attrs)}")
    return attrs[0] if len(attrs) == 1 else VALUE


def _find_exact_columns(histories: Histories) -> dict[Column, list[Column]]:
    marks: dict[Column, list[Column]] = {}
    for column in sorted(c for c in histories.columns if c.equals is not None):
        marks.setdefault(Column(column.item, column.attr), []).append(column)
    return marks


def _describe_thinning(thinned: dict[str, int]) -> str:
    def name_some(names: list[str]) -> str:
        return ", ".join(sorted(names)[:5]) + (f" and {len(names) - 5:,} more" if names[5:] else "")

    parts = []
    if kept := {name: levels for name, levels in thinned.items() if levels}:
        least, most = min(kept.values()), max(kept.values())
        span = most if least == most else f"between {least} and {most}"
        parts.append(f"to save time, tried only {span} bounds on {name_some(list(kept))}")
    if dropped := [name for name in thinned if name not in kept]:
        parts.append(f"left out what tells least of the target: {name_some(dropped)}")
    return "; ".join([*parts, "counts are exact, and --levels all tries every value"])
