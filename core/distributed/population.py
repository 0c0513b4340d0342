"""One target's histories in all partitions: mined rules, weighted samples and exact counts."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from qarma.core.alerts.evidence import Evidence
from qarma.core.alerts.fingerprints import Sketches, TrainingFingerprint
from qarma.core.alerts.population import Drawn, MinedRules
from qarma.core.alerts.selection.bounds import (
    Antecedent,
    Side,
    fire_any,
    list_antecedents,
    spell_rules,
)
from qarma.core.base.arrays import Floats, pair_up
from qarma.core.base.errors import BudgetError
from qarma.core.base.packing import FormatError
from qarma.core.base.progress import Progress
from qarma.core.distributed.coordinator import Coordinator
from qarma.core.distributed.label_questions import Label, Tally, Vote
from qarma.core.distributed.level_questions import CodedPiece, Extents, SendCodes, SendExtents
from qarma.core.distributed.rule_questions import (
    Count,
    Draw,
    Drawing,
    Record,
    Tier,
    find_rates,
    list_bounds,
)
from qarma.core.distributed.wire import Parcel
from qarma.core.histories.outcomes import Labelled, Outcomes, Unobserved
from qarma.core.histories.pieces.stacking import stack
from qarma.core.mining.budget import Budget, refuse_too_much_memory
from qarma.core.mining.levels import Notify, Survey, choose_levels_by_sample
from qarma.core.mining.options import MiningOptions
from qarma.core.mining.tallies.code_cache import CodeCache
from qarma.core.mining.tallies.grid import MOST_LEVELS, Grid
from qarma.core.mining.tallies.mining import Mined, mine_coded
from qarma.core.mining.thresholds import Criteria
from qarma.core.rules.arrays import Consequent, RuleArrays
from qarma.core.rules.consequents import make_consequent

# Shares of the sample: positives; healthy histories of any kind; and each tier around some rules.
_POSITIVES, _EVEN, _TIER = 0.2, 0.4, 0.2
_WIDER, _LEAST_WIDER = 1.5, 20  # a bound is widened until so many more histories meet it
_DENSE_ENOUGH = 0.25  # of the rate that a new sample would have
_SHORT = 64  # `auto` finds every level of a side that has no more
_CODING_SHARE = 0.4  # of the time


class SampledPopulation:
    """A `Population`. Its samples have all positives, or a share if those too are very many."""

    def __init__(self, coordinator: Coordinator, outline: Labelled, number: int, size: int) -> None:
        self._coordinator, self._number, self._size = coordinator, number, size
        self.outline, self.target = outline, outline.options.target[number]
        revealing = [c for c in outline.histories.columns if self.target.reveals(c.item)]
        votes = sum(coordinator.ask(Vote(number, revealing)))
        tally = Tally.join(coordinator.ask(Label(number, votes)))
        positives, healthy, self.failures = tally.positives, tally.healthy, tally.failures
        self.unobserved = Unobserved(tally.unobserved, tally.unread)
        sketches = tally.positive_sketch.tolist(), tally.healthy_sketch.tolist()
        self.sketches: Sketches | None = Sketches(positives, healthy, *sketches)
        condition = make_consequent(self.target, outline)
        self.consequent = Consequent(condition, positives, positives + healthy, number)
        self._failure_rate = min(_POSITIVES * size / max(positives, 1), 1.0)
        self._even_tier = Tier([[]], min(_EVEN * size / max(healthy, 1), 1.0))
        self._last: tuple[list[Tier], Drawn] | None = None
        self._counted: tuple[Count, Record] | None = None

    def mine(
        self,
        options: MiningOptions,
        budget: Budget,
        report: Progress,
        fingerprint: TrainingFingerprint | None,
    ) -> MinedRules:
        _, positives, known, _ = self.consequent
        if not positives:
            return MinedRules.none()
        criteria, notices = Criteria.settle(options, known, positives), list[str]()
        if fingerprint and fingerprint.grid:
            grid, notices = fingerprint.grid, fingerprint.notices
        else:
            grid = self._settle_grid(criteria, notices.append)
            if np.any(grid.count_levels() > MOST_LEVELS):
                raise refuse_too_much_memory(budget.options, "lower --levels")
        criteria = replace(criteria, max_items=grid.max_items, max_bounds=grid.max_bounds)
        rules, reused = self._mine_grid(grid, criteria, budget, report)
        return MinedRules(rules, notices, grid if options.levels == "auto" else None, reused)

    def _settle_grid(self, criteria: Criteria, notify: Notify) -> Grid:
        asked, consequent = criteria.options.levels, self.consequent
        drawn = self.draw() if asked == "auto" else self._draw_all_positives()
        # One more may be the same as the item's presence, and the next shows that there are
        # too many.
        most = 2 + (asked if isinstance(asked, int) else MOST_LEVELS if asked == "all" else _SHORT)
        extents = Extents.join(self._coordinator.ask(SendExtents(self._number, most)), most)
        survey = Survey(
            criteria,
            consequent.histories,
            extents.items,
            {own.column: own.count for own in extents.columns},
            {(own.column, False): own.lower for own in extents.columns}
            | {(own.column, True): own.upper for own in extents.columns},
        )
        known, options = drawn.take_known(), self.outline.options
        return Grid.of(choose_levels_by_sample(*known, survey, consequent, options, notify))

    def _mine_grid(self, grid: Grid, criteria: Criteria, budget: Budget, report: Progress) -> Mined:
        """Has the partitions code their values, and counts the codes."""
        code_cache, coded = CodeCache(self._coordinator.cache, grid), 0

        def store(piece: CodedPiece) -> str:
            nonlocal coded
            if piece.coded is not None:
                if not piece.coded.fits(grid):
                    raise FormatError("a worker sent codes that do not fit the levels")
                code_cache.put(piece.key, piece.coded)
                coded += piece.coded.positives + piece.coded.healthy
                # Unread answers would be taken for the next question's, so this goes to its end.
                with suppress(BudgetError):
                    report(_CODING_SHARE * coded / criteria.total)
            return piece.key

        keys = self._coordinator.hear(SendCodes(self._number, grid, code_cache.list_keys()), store)
        code_cache.remember_keys(keys)
        report(_CODING_SHARE)

        def report_counting(share: float) -> None:
            report(_CODING_SHARE + (1 - _CODING_SHARE) * share)

        return mine_coded(code_cache, keys, criteria, self.consequent, budget, report_counting)

    def draw(self, around: Sequence[Antecedent] = ()) -> Drawn:
        if not around:
            return self._even[1]
        fired = self._make_tier(around)
        if _covers([self._even_tier], fired):
            return self._even[1]
        if self._last is None or not _covers(self._last[0], fired):
            tiers = [self._even_tier, fired, self._make_tier(self._widen(around))]
            self._last = None
            more = self._coordinator.ask(Draw(self._number, 0.0, tiers[1:], self._even_tier.rate))
            self._last = tiers, self._weigh(_join([self._even[0], *more]), tiers)
        return self._last[1]

    def _draw_all_positives(self) -> Drawn:
        if self._failure_rate == 1:
            return self.draw()
        drawing = _join(self._coordinator.ask(Draw(self._number, 1.0, [self._even_tier], 0.0)))
        return Drawn(drawing.histories.histories, self._label(drawing, None))

    def count(self, antecedents: Sequence[Antecedent]) -> RuleArrays:
        ordered, places = _sort_antecedents(antecedents)
        record = self._fetch_record(ordered)
        counts = np.array([record.hits, np.add(record.hits, record.false_alarms)])[:, :-1]
        return spell_rules(ordered, record.beyond, counts, self.consequent).take(places)

    def count_evidence(self, rules: RuleArrays) -> list[Evidence]:
        ordered, places = _sort_antecedents(list_antecedents(rules))
        evidence = self._fetch_record(ordered).evidence
        return [evidence[place] for place in places]

    def count_errors(self, rules: RuleArrays) -> tuple[int, int]:
        record = self._fetch_record(_sort_antecedents(list_antecedents(rules))[0])
        return self.consequent.histories - record.hits[-1], record.false_alarms[-1]

    def _fetch_record(self, antecedents: list[Antecedent]) -> Record:
        question = Count(self._number, list_bounds(antecedents))
        if self._counted is None or self._counted[0] != question:
            self._counted = question, Record.join(self._coordinator.ask(question))
        return self._counted[1]

    @cached_property
    def _even(self) -> tuple[Drawing, Drawn]:
        tiers = [self._even_tier]
        drawing = _join(self._coordinator.ask(Draw(self._number, self._failure_rate, tiers, 0.0)))
        return drawing, self._weigh(drawing, tiers)

    def _weigh(self, drawing: Drawing, tiers: list[Tier]) -> Drawn:
        histories = drawing.histories.histories
        weight = 1 / np.where(drawing.is_failure, self._failure_rate, find_rates(histories, tiers))
        # Chance may have drawn a few positives too many or too few.
        weight[drawing.positive] = self.consequent.histories / max(drawing.positive.sum(), 1)
        return Drawn(histories, self._label(drawing, weight))

    def _label(self, drawing: Drawing, weight: Floats | None) -> Outcomes:
        pairs = np.unique(pair_up(drawing.histories.histories.keys.entity, drawing.failed_at))
        pairs = pairs[np.isfinite(pairs.imag)]
        occurrences = pairs.real.astype(np.int32), pairs.imag
        return Outcomes(self.target, drawing.positive, drawing.known, occurrences, weight)

    def _make_tier(self, antecedents: Sequence[Antecedent]) -> Tier:
        histories, outcomes = self._even[1]
        fired = fire_any(antecedents, histories)
        healthy = outcomes.count(fired & outcomes.known & ~outcomes.positive)
        return Tier(list_bounds(antecedents), min(_TIER * self._size / max(healthy, 1), 1.0))

    def _widen(self, antecedents: Sequence[Antecedent]) -> list[Antecedent]:
        """Take in the histories on the far side of each bound, which have a say in it too."""
        histories, outcomes = self._even[1]
        ordered: dict[Side, Floats] = {}
        for side in {side for antecedent in antecedents for side in antecedent if side.attr}:
            rows, values = side.read(histories)
            ordered[side] = np.sort(values[~outcomes.positive[rows]])

        def lower(side: Side, least: float) -> float:
            if not len(values := ordered.get(side, np.zeros(0))):
                return least
            meeting = len(values) - int(np.searchsorted(values, least))
            wanted = max(int(_WIDER * meeting), meeting + _LEAST_WIDER)
            return min(float(values[max(len(values) - wanted, 0)]), least)

        return [
            {side: lower(side, least) for side, least in antecedent.items()}
            for antecedent in antecedents
        ]


def _covers(tiers: list[Tier], wanted: Tier) -> bool:
    """Whether each of the wanted rules lies within a rule that was drawn densely enough."""
    dense = [own for t in tiers if t.rate >= _DENSE_ENOUGH * wanted.rate for own in t.antecedents]
    return all(
        any(
            all(antecedent.get(side, -np.inf) >= least for side, least in own.items())
            for own in dense
        )
        for antecedent in wanted.antecedents
    )


def _sort_antecedents(antecedents: Sequence[Antecedent]) -> tuple[list[Antecedent], np.ndarray]:
    """Partitions remember the counts of a list of rules, so always ask in one order."""
    bounds = list_bounds(antecedents)
    order = sorted(range(len(antecedents)), key=bounds.__getitem__)
    return [antecedents[number] for number in order], np.argsort(np.array(order, np.int64))


def _join(parts: list[Drawing]) -> Drawing:
    return Drawing(
        Parcel(stack([part.histories.histories for part in parts])),
        np.concatenate([part.positive for part in parts]),
        np.concatenate([part.known for part in parts]),
        np.concatenate([part.is_failure for part in parts]),
        np.concatenate([part.failed_at for part in parts]),
    )
