"""Mines one target in all partitions: it settles the levels, has the values coded, and counts."""

from contextlib import suppress

import numpy as np

from qarma.core.alerts.population import Drawn
from qarma.core.base.errors import BudgetError
from qarma.core.base.packing import FormatError
from qarma.core.distributed.coordinator import Coordinator
from qarma.core.distributed.level_questions import CodedPiece, Extents, SendCodes, SendExtents
from qarma.core.histories.options import HistoryOptions
from qarma.core.mining.budget import Budget, refuse_too_much_memory
from qarma.core.mining.levels import Notify, Survey, choose_levels_by_sample
from qarma.core.mining.miner import Progress
from qarma.core.mining.tallies.code_cache import CodeCache
from qarma.core.mining.tallies.grid import MOST_LEVELS, Grid
from qarma.core.mining.tallies.mining import Mined, mine_coded
from qarma.core.mining.thresholds import Criteria
from qarma.core.rules.arrays import Consequent

_SHORT = 64  # `auto` finds every level of a side that has no more
_CODING_SHARE = 0.4  # of the time


def settle_grid(
    coordinator: Coordinator,
    drawn: Drawn,
    consequent: Consequent,
    options: HistoryOptions,
    criteria: Criteria,
    budget: Budget,
    notify: Notify,
) -> Grid:
    asked, (histories, outcomes) = criteria.options.levels, drawn
    # One more may be the same as the item's presence, and the next shows that there are too many.
    most = 2 + (asked if isinstance(asked, int) else MOST_LEVELS if asked == "all" else _SHORT)
    extents = Extents.join(coordinator.ask(SendExtents(consequent.target, most)), most)
    survey = Survey(
        criteria,
        consequent.histories,
        extents.items,
        {own.column: own.count for own in extents.columns},
        {(own.column, False): own.lower for own in extents.columns}
        | {(own.column, True): own.upper for own in extents.columns},
    )
    sample = histories if outcomes.known.all() else histories.take(outcomes.known)
    positive = outcomes.positive[outcomes.known]
    grid = Grid.of(choose_levels_by_sample(sample, positive, survey, consequent, options, notify))
    if np.any(grid.count_levels() > MOST_LEVELS):
        raise refuse_too_much_memory(budget.options, "lower --levels")
    return grid


def mine_grid(
    coordinator: Coordinator,
    consequent: Consequent,
    grid: Grid,
    criteria: Criteria,
    budget: Budget,
    report: Progress,
) -> Mined:
    code_cache, coded = CodeCache(coordinator.cache, grid), 0

    def store(piece: CodedPiece) -> str:
        nonlocal coded
        if piece.coded is not None:
            if not piece.coded.fits(grid):
                raise FormatError("a worker sent codes that do not fit the levels")
            code_cache.put(piece.key, piece.coded)
            coded += piece.coded.positives + piece.coded.healthy
            # Unread answers would be taken for those to the next question, so this goes to its end.
            with suppress(BudgetError):
                report(_CODING_SHARE * coded / criteria.total)
        return piece.key

    keys = coordinator.hear(SendCodes(consequent.target, grid, code_cache.list_keys()), store)
    code_cache.remember_keys(keys)
    report(_CODING_SHARE)

    def report_counting(share: float) -> None:
        report(_CODING_SHARE + (1 - _CODING_SHARE) * share)

    return mine_coded(code_cache, keys, criteria, consequent, budget, report_counting)
