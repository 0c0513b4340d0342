"""Prepares histories for the kernels: the paper's procedure INIT, and its cache of bit vectors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints, Words, offsets
from qarma.core.base.bits import empty_rows, fill_nested, word_count
from qarma.core.base.errors import InputError, suggestion
from qarma.core.events.mapped import VALUE, Column
from qarma.core.events.values import fold
from qarma.core.histories.outcomes import Outcomes
from qarma.core.histories.table import Histories
from qarma.core.mining.budget import Budget
from qarma.core.mining.levels import Dimension
from qarma.core.mining.scope import Item, settle_scope
from qarma.core.mining.search import Lattice
from qarma.core.mining.thresholds import Criteria
from qarma.core.rules.conditions import Condition

# Confidences are compared as floats, which tell all fractions apart up to this denominator.
_MAX_HISTORIES = 2**26


class Problem(NamedTuple):
    """All that a worker needs. It is never changed, so workers share one copy."""

    lattice: Lattice
    criteria: Criteria
    goal_bits: Words
    goal_levels: Ints  # goal g has the rows of `goal_bits` from [g] up to [g + 1]
    goal_item: Ints  # the goal's own item, which its antecedents may not hold; or -1


@dataclass(frozen=True, eq=False)
class Legend:
    """What the numbers in a problem stand for."""

    terms: list[Condition]
    beyond: Floats  # per term: the next wider value in the data, or NaN
    consequents: list[Condition]  # per row of `goal_bits`
    thinned: dict[str, int]  # the most levels left in each thinned column


class _Goal(NamedTuple):
    levels: list[Condition]
    rows: Ints
    reached: Ints


def prepare(
    histories: Histories, criteria: Criteria, budget: Budget, aim: Outcomes | None, by_level: bool
) -> tuple[Problem, Legend]:
    """Set up the search for one target; for each of its levels, `by_level`; or for every item."""
    if len(histories) > _MAX_HISTORIES:
        raise InputError(f"at most {_MAX_HISTORIES:,} histories can be mined; use --retain")
    positive = None if aim is None else aim.positive
    # With every level as a goal, any history that has the target may support a rule.
    supporting = None if by_level else positive
    frequent = dict(_frequent_items(histories, criteria, supporting))
    scope = settle_scope(list(frequent.values()), criteria, positive)
    thinned: dict[str, int] = {}

    def thin(dimension: Dimension, around: Flags | None) -> Dimension:
        if (most := scope.kept(dimension)) < len(dimension.levels):
            thinned[Condition(*dimension.column[:2]).name] = most
        return dimension.thinned(most, around)

    items = {}
    for name, each in frequent.items():
        own = [thin(dimension, positive) for dimension in each.dimensions]
        if not scope.leaves_out(each):
            items[name] = each._replace(dimensions=[d for d in own if len(d.levels)])
    goals: list[_Goal] = []
    if aim is not None and not by_level:
        rows = np.flatnonzero(aim.positive)
        goals.append(_Goal([aim.consequent], rows, np.ones(len(rows), np.int64)))
    elif names := list(items) if aim is None else [aim.consequent.item]:
        attr = aim.consequent.attr if aim else _consequent_attr(histories, criteria.options.attr)
        marks = _exact_columns(histories) if criteria.options.consequent == "exact" else None
        for item in names:
            column = Column(item, attr)
            if attr is None or column not in histories.items[item]:
                rows = histories.rows_with(item)
                goals.append(_Goal([Condition(item)], rows, np.ones(len(rows), np.int64)))
            elif marks is not None:
                goals += (_exact_goal(histories, mark) for mark in marks.get(column, []))
            else:
                cells = histories.column(column)
                side = thin(Dimension.of(column, cells, False, None, criteria.min_count), None)
                goals.append(_Goal(_bounds(side), cells.rows, side.reached()))
    goals = [goal for goal in goals if np.count_nonzero(goal.reached) >= criteria.min_count]

    dimensions = [each for item in items.values() for each in item.dimensions]
    terms = [term for each in dimensions for term in _bounds(each)] + list(map(Condition, items))
    consequents = [level for goal in goals for level in goal.levels]
    words = word_count(len(histories))
    budget.reserve((len(terms) + len(consequents)) * words * 8)
    place = _positives_first(len(histories), positive)
    numbers = {item: number for number, item in enumerate(items)}
    problem = Problem(
        _lattice(histories, items, place),
        scope.criteria,
        _stack([(len(g.levels), place[g.rows], g.reached) for g in goals], words),
        offsets(np.array([len(goal.levels) for goal in goals], np.int64)),
        np.array([numbers.get(goal.levels[0].item, -1) for goal in goals], np.int64),
    )
    beyond = [-each.beyond() if each.upper else each.beyond() for each in dimensions]
    beyond.append(np.full(len(items), np.nan))
    return problem, Legend(terms, np.concatenate(beyond), consequents, thinned)


def _frequent_items(
    histories: Histories, criteria: Criteria, positive: Flags | None
) -> Iterator[tuple[str, Item]]:
    options = criteria.options
    sides = (False, True) if options.bounds == "both" else (False,)
    hidden = {item for target in options.target for item in target.revealing(histories.items)}
    for item, columns in histories.items.items():
        rows = histories.rows_with(item)
        count = len(rows) if positive is None else np.count_nonzero(positive[rows])
        if count < criteria.min_count or item in hidden:
            continue
        dimensions = []
        for column in columns if criteria.max_bounds else ():
            cells = histories.column(column)
            for upper in sides if column.attr else ():
                dimension = Dimension.of(column, cells, upper, positive, criteria.min_count)
                if len(cells.rows) == len(rows):  # the widest level is the same as presence
                    dimension = replace(dimension, levels=dimension.levels[1:])
                if len(dimension.levels):
                    dimensions.append(dimension)
        yield item, Item(dimensions, everywhere=len(rows) == len(histories))


def _consequent_attr(histories: Histories, asked: str | None) -> str | None:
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


def _exact_columns(histories: Histories) -> dict[Column, list[Column]]:
    marks: dict[Column, list[Column]] = {}
    for column in sorted(c for c in histories.columns if c.equals is not None):
        marks.setdefault(Column(column.item, column.attr), []).append(column)
    return marks


def _exact_goal(histories: Histories, mark: Column) -> _Goal:
    rows = histories.column(mark).rows
    level = Condition(mark.item, mark.attr, equals=mark.equals)
    return _Goal([level], rows, np.ones(len(rows), np.int64))


def _bounds(dimension: Dimension) -> list[Condition]:
    item, attr, _ = dimension.column
    if dimension.upper:
        return [Condition(item, attr, max=0.0 - level) for level in dimension.levels.tolist()]
    return [Condition(item, attr, min=level) for level in dimension.levels.tolist()]


def _positives_first(total: int, positive: Flags | None) -> Ints:
    """Give each history its bit. A rare target then fills only the first few words."""
    place = np.arange(total)
    if positive is not None:
        place[np.argsort(~positive, kind="stable")] = np.arange(total)
    return place


def _stack(runs: list[tuple[int, Ints, Ints]], words: int) -> Words:
    bits, first = empty_rows(sum(run[0] for run in runs), words), 0
    for length, rows, reached in runs:
        fill_nested(bits[first : first + length], rows, reached)
        first += length
    return bits


def _lattice(histories: Histories, items: dict[str, Item], place: Ints) -> Lattice:
    dimensions = [each for item in items.values() for each in item.dimensions]
    lengths = np.array([len(each.levels) for each in dimensions], np.int64)
    starts = offsets(lengths)
    bits = empty_rows(int(starts[-1]) + len(items), word_count(len(histories)))
    for each, first in zip(dimensions, starts, strict=False):
        fill_nested(bits[first : first + len(each.levels)], place[each.cells.rows], each.reached())
    for number, item in enumerate(items):
        rows = place[histories.rows_with(item)]
        fill_nested(bits[starts[-1] + number :][:1], rows, np.ones(len(rows), np.int64))
    return Lattice(
        bits=bits,
        term_dimension=np.repeat(np.arange(len(lengths) + 1), np.append(lengths, len(items))),
        dimension_terms=starts,
        item_dimensions=offsets(np.array([len(i.dimensions) for i in items.values()], np.int64)),
        everywhere=np.array([item.everywhere for item in items.values()], np.bool_),
    )
