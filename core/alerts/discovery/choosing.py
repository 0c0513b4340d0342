"""Chooses the derived items, each for what it adds to the fields and to those before it."""

from collections.abc import Collection, Sequence

import numpy as np
from msgspec.structs import replace

from qarma.core.alerts.discovery.candidates import Offer, propose_items
from qarma.core.alerts.model import Model
from qarma.core.alerts.selection.cases import Cases
from qarma.core.alerts.selection.grid import Codes
from qarma.core.alerts.selection.judging import Fit, Gain, Judge, compare
from qarma.core.alerts.selection.lapsing import find_lapsing
from qarma.core.alerts.selection.sample import Sample
from qarma.core.alerts.selection.seeds import rank_sides
from qarma.core.base.arrays import Flags
from qarma.core.base.progress import in_stages, stage
from qarma.core.events.mapped import Column
from qarma.core.histories.derived.constants import Derivation
from qarma.core.histories.derived.deriving import Derived
from qarma.core.histories.derived.fitting import Fitter
from qarma.core.histories.derived.normals import FleetNormal
from qarma.core.histories.derived.parsing import MOST_CHARACTERS
from qarma.core.histories.derived.slots import name_field
from qarma.core.histories.options import DataOptions
from qarma.core.histories.outcomes import Labelled, Outcomes, find_hidden_items
from qarma.core.histories.table import Histories

_MOST_ITEMS = 10  # for each target
_LEAST_POSITIVES, _LEAST_GROUPS = 10, 5  # fewer cannot show that anything helps
_MOST_MISSES = 5  # offers in a row that did not help
# Pairs of a share of the held-out loss, and the deviations with which saving that much counts. An
# offer was picked for fitting these very errors, so luck alone often gives it a small gain.
_Bar = tuple[tuple[float, float], ...]
_CLEAR: _Bar = ((0.01, 3.0), (0.06, 2.0), (0.25, 1.5))
# A counter's level mostly tells its past, so its change is kept unless it does harm.
_HARMLESS: _Bar = ((-1.0, -1.0),)
# Deviations on later histories, where all machines share a calendar. That test has fewer failures.
_LASTS, _LASTS_FOR_COUNTERS = 0.0, -2.0
_MORE_TO_CHANGE = 1.0  # deviations: once items are in force, every remine is another try
_TELLING = 25.0  # a G statistic: twice what the best of many columns of noise shows
_SHARE_OF_A_TRY = 0.15  # of the time that is left: nobody knows how many will follow
_WINDOWS_OF_A_COUNTER, _MOST_CHANGES = 2, 6  # they must leave room for other items


def fit_derivation(
    histories: Histories,
    options: DataOptions,
    in_force: Model | None,
    is_whole: bool,
    normal: FleetNormal | None = None,
) -> tuple[Derived, Derivation]:
    """Find the items of `--derive auto`, fit the constants of all, and derive them."""
    before = in_force.derivation if in_force else Derivation()
    fitter, found = Fitter(histories, options, replace(before, fleet=normal)), []
    if options.derives_auto:
        used = in_force.plan_firing().items if in_force else ()
        found = _find_items(fitter, before.found, used, is_whole)
    return fitter.derive(found)


def _find_items(
    fitter: Fitter, in_force: Sequence[str], used: Collection[str], is_whole: bool
) -> list[str]:
    """The items in force stay, unless room is short and no alert rule has `used` them."""
    found = list(in_force)
    if len(found) >= _MOST_ITEMS * len(fitter.options.target):
        found = [name for name in found if name in used]
    derived, _ = fitter.derive([])
    labelled = Labelled(derived.histories, fitter.options, derived.items)
    for number, outcomes in enumerate(in_stages(labelled.outcomes), 1):
        room = min(_MOST_ITEMS, _MOST_ITEMS * number - len(found))
        with stage(0.15):
            search = _ItemSearch.open(fitter, derived, outcomes, found) if room > 0 else None
        if search:
            found += search.run(is_whole, room, _MORE_TO_CHANGE if in_force else 0.0)
    # One that made way for nothing may as well stay.
    return found if set(found) - set(in_force) else list(in_force)


class _ItemSearch:
    def __init__(
        self,
        fitter: Fitter,
        derived: Derived,
        known: Flags,
        sample: Sample,
        found: list[str],
        dated: list[str],
    ) -> None:
        self._fitter, self._sample, self._judge = fitter, sample, Judge(sample)
        self._rows = derived.list_rows()[known][sample.rows]
        self._asked, self._taken = derived.items, {*derived.histories.items, *found}
        fields = zip(sample.sides, sample.values, strict=True)
        self._columns = [self._judge.code(own) for side, own in fields if side.item not in dated]
        for definition in Derivation(found).read_found():
            values = fitter.evaluate(definition.expression)[self._rows]
            self._columns.append(self._judge.code(values))
        # The model always knows a run's age, or any item could tell it that just by being missing.
        self._age = self._judge.code(fitter.series.age[self._rows])
        self._chosen: dict[Offer, Codes] = {}
        self._fit = self._judge.fit([*self._columns, self._age])
        self._ahead: Fit | None = None  # of the chosen columns, on later histories

    @classmethod
    def open(
        cls, fitter: Fitter, derived: Derived, outcomes: Outcomes, found: list[str]
    ) -> "_ItemSearch | None":
        histories, positive = derived.histories, outcomes.positive[outcomes.known]
        if not _LEAST_POSITIVES <= positive.sum() <= len(positive) - _LEAST_POSITIVES:
            return None
        hidden = find_hidden_items(histories, fitter.options)
        cases = Cases.of(histories.take(outcomes.known), positive, hidden, derived.items)
        if len(np.unique(cases.group[positive])) < _LEAST_GROUPS:
            return None
        with stage(0.2):
            evidence = rank_sides(cases, [], hidden)
        sides = sorted((side for side in evidence if not side.upper), key=lambda s: -evidence[s])
        with stage(0.4):
            dated = find_lapsing(cases, sides).dated
        return cls(fitter, derived, outcomes.known, Sample.of(cases, sides, []), found, dated)

    def run(self, is_whole: bool, room: int, caution: float) -> list[str]:
        """`caution` is added to the deviations that a gain must reach."""
        with stage(0.3):
            offers = self._gather_offers(is_whole)
        ages = [offer for offer in offers if offer.is_age]
        self._try(self._pick_changes(offers, room), _HARMLESS, caution)
        changes, missed = list(self._chosen), dict[Offer, Codes]()
        offers = {offer: codes for offer, codes in offers.items() if offer not in changes + ages}
        while offers and len(self._chosen) < room and len(missed) < _MOST_MISSES:
            if not missed:  # a miss leaves the fit as it was
                ratings = dict(
                    zip(offers, self._judge.rate(self._fit, offers.values()), strict=True)
                )
            best = max(offers, key=ratings.__getitem__)
            missed[best] = offers.pop(best)
            if self._try({best: missed[best]}, _CLEAR, caution):
                # With one cause of errors gone, what the first miss adds may now stand out.
                offers, missed = offers | dict(list(missed.items())[:-1][:1]), {}
        chosen = list(self._chosen)
        if ages and len(chosen) < room:
            ageless = self._judge.fit([*self._columns, *self._chosen.values()])
            chosen += ages * _passes(compare(self._fit, ageless), _CLEAR, caution)
        return [str(offer.node) for offer in chosen]

    def _gather_offers(self, is_whole: bool) -> dict[Offer, Codes]:
        sides = [side for side in self._sample.sides if side.item not in self._asked]
        sensors = [name_field(Column(side.item, side.attr)) for side in sides if side.attr]
        texts = self._fitter.reader.list_texts()
        asked = set(self._asked.values())
        offers = [
            offer
            for offer in propose_items(self._fitter, sensors, texts, self._rows, is_whole)
            if str(offer.node) not in self._taken
            and offer.node not in asked
            and len(str(offer.node)) <= MOST_CHARACTERS
        ]
        return {
            offer: self._judge.code(self._fitter.evaluate(offer.node)[self._rows])
            for offer in in_stages(offers)
        }

    def _pick_changes(self, offers: dict[Offer, Codes], room: int) -> dict[Offer, Codes]:
        """Each counter explains too few failures to show, so telling ones are tried together."""
        shown = {o: self._judge.measure_alone(codes) for o, codes in offers.items() if o.counter}
        by_counter: dict[str | None, list[Offer]] = {}
        for offer in sorted(shown, key=lambda offer: -shown[offer]):
            if shown[offer] >= _TELLING:
                by_counter.setdefault(offer.counter, []).append(offer)
        telling = [offer for own in by_counter.values() for offer in own[:_WINDOWS_OF_A_COUNTER]]
        return {offer: offers[offer] for offer in telling[: min(room, _MOST_CHANGES)]}

    def _try(self, offers: dict[Offer, Codes], bar: _Bar, caution: float) -> bool:
        """Keep the offers if they help."""
        if not offers:
            return False
        with stage(_SHARE_OF_A_TRY):
            fit = self._judge.fit([*self._columns, self._age, *(self._chosen | offers).values()])
        later = _LASTS_FOR_COUNTERS if bar is _HARMLESS else _LASTS
        helps = _passes(compare(fit, self._fit), bar, caution) and self._would_last(offers, later)
        if helps:
            self._chosen, self._fit = self._chosen | offers, fit
        return helps

    def _would_last(self, offers: dict[Offer, Codes], least: float) -> bool:
        """If so, the offers must be chosen."""
        judge, columns = self._judge, [*self._columns, *self._chosen.values()]
        if not judge.can_look_ahead:
            return True
        self._ahead = self._ahead or judge.fit_ahead(columns)
        ahead = judge.fit_ahead([*columns, *offers.values()])
        if lasts := compare(ahead, self._ahead).deviations >= least:
            self._ahead = ahead
        return lasts


def _passes(gain: Gain, bar: _Bar, caution: float) -> bool:
    return any(gain.share >= share and gain.deviations >= clear + caution for share, clear in bar)
