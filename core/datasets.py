"""The histories to learn from, wherever they are. Only `open_dataset` asks how many they are."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Protocol

from qarma.core.alerts.discovery.choosing import fit_derivation
from qarma.core.alerts.model import Model
from qarma.core.alerts.population import Population, WholePopulation
from qarma.core.alerts.unusual.learner import Fleet
from qarma.core.base.cache import scratch_cache
from qarma.core.base.progress import stage
from qarma.core.distributed.coordinator import Coordinator, Measures, open_coordinator, size_sample
from qarma.core.distributed.fleet import VisitedFleet
from qarma.core.distributed.population import SampledPopulation
from qarma.core.distributed.questions import Derive, Examine, SendStretches
from qarma.core.histories.derived.constants import Derivation
from qarma.core.histories.derived.expressions import Call, walk
from qarma.core.histories.derived.fitting import Fitter
from qarma.core.histories.derived.normals import FleetNormal
from qarma.core.histories.derived.plan import define_items, derives_anything
from qarma.core.histories.notes import find_idle
from qarma.core.histories.options import DataOptions
from qarma.core.histories.outcomes import Labelled, require_times
from qarma.core.histories.pieces.chunked import ChunkedHistories
from qarma.core.histories.pieces.outline import outline
from qarma.core.histories.pieces.stacking import stack
from qarma.core.histories.screening.corrections import NO_CORRECTIONS, Corrections
from qarma.core.histories.screening.screen import screen
from qarma.core.histories.table import Histories
from qarma.core.options import Options

Source = Histories | ChunkedHistories | Coordinator
KeepsRules = Callable[[Population], bool]  # whether a target's fingerprint still holds


class Dataset(Protocol):
    """An outline has every column. It has every history too, if there is no target."""

    histories: int
    raw_outline: Histories
    outline: Labelled  # screened, and with the derived items, once `derive` has run
    fleet: Fleet  # to be asked before `derive`

    def derive(
        self,
        in_force: Model | None,
        is_whole: bool,
        normal: FleetNormal | None = None,
        keeps_rules: KeepsRules | None = None,
    ) -> Derivation:
        """Adds the derived items, and returns what it takes to derive them again.

        Among very many histories, new items are not looked for while all targets keep their rules.
        """

    def label(self, number: int) -> Population:
        """The histories with their outcomes for the target of that number."""


class DatasetInMemory:
    def __init__(
        self, histories: Histories, options: DataOptions, corrections: Corrections = NO_CORRECTIONS
    ) -> None:
        self.histories, self.raw_outline, self._options = len(histories), histories, options
        self.outline = Labelled(screen(histories, options, corrections), options)
        both, cells = (histories, self.outline.histories), len(histories.cells.rows)
        self.fleet: Fleet = VisitedFleet(
            both, options, corrections, len(histories), cells, histories
        )

    def derive(
        self,
        in_force: Model | None = None,
        is_whole: bool = True,
        normal: FleetNormal | None = None,
        keeps_rules: KeepsRules | None = None,
    ) -> Derivation:
        histories, options = self.outline.histories, self._options
        items, derivation = {}, Derivation()
        if derives_anything(options):
            derived, derivation = fit_derivation(histories, options, in_force, is_whole, normal)
            histories, items = derived.histories, derived.items
        if not options.target and (is_idle := find_idle(histories)).any():
            histories = histories.take(~is_idle)  # there are no outcomes to leave them out
        self.outline = Labelled(histories, options, items)
        return derivation

    def label(self, number: int) -> Population:
        return WholePopulation(self.outline, number)


class DatasetInPieces:
    """Histories that are too many to hold, and so stay in their partitions."""

    def __init__(
        self, coordinator: Coordinator, options: Options, corrections: Corrections
    ) -> None:
        self._coordinator, self._options, self._corrections = coordinator, options, corrections
        self._measures = coordinator.measure()
        self.histories, self.raw_outline = self._measures.histories, self._measures.outline
        self.outline = Labelled(self.raw_outline, options.data)
        self.fleet: Fleet = VisitedFleet(coordinator, options.data, corrections, *self._measures)
        self._labelled: dict[int, SampledPopulation] = {}  # until they are asked for

    def derive(
        self,
        in_force: Model | None,
        is_whole: bool,
        normal: FleetNormal | None = None,
        keeps_rules: KeepsRules | None = None,
    ) -> Derivation:
        """Learns the items from a sample, and has the partitions screen and derive."""
        options, derivation = self._options.data, Derivation(fleet=normal)
        require_times(self.raw_outline, options)
        examine = Examine(self._corrections)
        if not (derives_anything(options) or any(self._coordinator.ask(examine))):
            return derivation
        kept = None
        if options.derives_auto and in_force and keeps_rules:
            self._add_items(kept := self._keep_items(in_force.derivation, normal))
            self._labelled = {number: self.label(number) for number in range(len(options.target))}
            if all(map(keeps_rules, self._labelled.values())):
                return kept
        if options.derives_auto or _has_modes(options, derivation):
            sample, is_uncut = self._draw_stretches()
            with stage(0.6 * options.derives_auto):
                is_whole &= is_uncut
                derivation = fit_derivation(sample, options, in_force, is_whole, normal)[1]
            del sample
        if derivation != kept:
            self._add_items(derivation)
        return derivation

    def _keep_items(self, in_force: Derivation, normal: FleetNormal | None) -> Derivation:
        """The means of modes are still fitted, or a new mode would go without values."""
        options, kept = self._options.data, Derivation(in_force.found, in_force.normals, normal)
        if not _has_modes(options, kept):
            return Derivation(kept.found, fleet=normal)
        return Fitter(self._draw_stretches()[0], options, kept).derive(kept.found)[1]

    def _draw_stretches(self) -> tuple[Histories, bool]:
        """Also says whether each entity has all of its histories."""
        histories, cells, _ = self._coordinator.measure()
        share = size_sample(self._options.sample, histories, cells) / histories
        with stage(0.2):
            answers = self._coordinator.ask(SendStretches(share, self._corrections))
        sample = stack([answer.histories.histories for answer in answers])
        return sample, all(answer.is_whole for answer in answers)

    def _add_items(self, derivation: Derivation) -> None:
        self._labelled, options = {}, self._options.data
        self._coordinator.ask(Derive(derivation, self._corrections))
        self._measures = self._coordinator.measure_anew()
        self.outline = Labelled(self._measures.outline, options, define_items(options, derivation))

    def label(self, number: int) -> SampledPopulation:
        if number in self._labelled:
            return self._labelled.pop(number)
        return SampledPopulation(self._coordinator, self.outline, number, self._size_sample())

    def _size_sample(self) -> int:
        return size_sample(self._options.sample, self._measures.histories, self._measures.cells)


def _has_modes(options: DataOptions, derivation: Derivation) -> bool:
    parts = (part for node in define_items(options, derivation).values() for part in walk(node))
    return any(isinstance(part, Call) and part.function == "excess" for part in parts)


@contextmanager
def open_dataset(
    source: Source, options: Options, corrections: Corrections = NO_CORRECTIONS
) -> Iterator[Dataset]:
    """The number of histories decides how they are learned from, and not where they came from."""
    with ExitStack() as opened:
        if isinstance(source, Histories):
            if not (options.alert_targets and needs_sampling(_measure(source), options)):
                yield DatasetInMemory(source, options.data, corrections)
                return
            source = ChunkedHistories.of(opened.enter_context(scratch_cache()), [source])
        if isinstance(source, ChunkedHistories):
            coordinator = opened.enter_context(
                open_coordinator(source, options.data, options.threads)
            )
            load = source.load
        else:
            coordinator, load = source, source.fetch_all
        if needs_sampling(coordinator.measure(), options):
            yield DatasetInPieces(coordinator, options, corrections)
        else:
            yield DatasetInMemory(load(), options.data, corrections)


def needs_sampling(measures: Measures, options: Options) -> bool:
    """Only a search for targets of one level each can do without the histories in memory."""
    if not options.alert_targets or not is_too_large(measures.histories, measures.cells, options):
        return False
    return not any(map(Labelled(measures.outline, options).has_levels, range(len(options.target))))


def advise_levels(labelled: Labelled, options: Options) -> list[str]:
    """Name the targets that keep very many histories in memory."""
    if not is_too_large(len(labelled.histories), len(labelled.histories.cells.rows), options):
        return []
    return [
        f"the target {target} is mined at each of its levels, so all histories are held in memory; "
        f"to spare that, name one level, as in --target '{labelled.outcomes[number].target}'"
        for number, target in enumerate(options.target)
        if labelled.has_levels(number)
    ]


def is_too_large(histories: int, cells: int, options: Options) -> bool:
    return histories > size_sample(options.sample, histories, cells)


def _measure(histories: Histories) -> Measures:
    return Measures(len(histories), len(histories.cells.rows), outline(histories))
