"""A `Dataset` of histories that are too many to hold, and so stay in their partitions."""

from qarma.core.alerts.discovery.choosing import fit_derivation
from qarma.core.alerts.model import Model
from qarma.core.distributed.coordinator import Coordinator, size_sample
from qarma.core.distributed.population import SampledPopulation
from qarma.core.distributed.questions import Derive, SendStretches
from qarma.core.histories.derived.constants import Derivation
from qarma.core.histories.derived.expressions import Call, walk
from qarma.core.histories.derived.plan import define_items, derives_anything
from qarma.core.histories.outcomes import Labelled, require_times
from qarma.core.histories.pieces.stacking import stack
from qarma.core.options import Options


class DatasetInPieces:
    def __init__(self, coordinator: Coordinator, options: Options) -> None:
        self._coordinator = coordinator
        self._options = options
        self._measures = coordinator.measure()
        self.histories, self.raw_outline = self._measures.histories, self._measures.outline
        self.outline = Labelled(self.raw_outline, options.data)

    def derive(self, in_force: Model | None, is_whole: bool) -> Derivation:
        """Learns the items from a sample, and has the partitions add them."""
        options, derivation = self._options, Derivation()
        require_times(self.raw_outline, options)
        if not derives_anything(options):
            return derivation
        parts = [part for node in define_items(options, derivation).values() for part in walk(node)]
        has_modes = any(isinstance(part, Call) and part.function == "excess" for part in parts)
        if options.derives_auto or has_modes:
            answers = self._coordinator.ask(SendStretches(self._size_sample() / self.histories))
            sample = stack([answer.histories.histories for answer in answers])
            is_whole &= all(answer.is_whole for answer in answers)
            del answers
            derivation = fit_derivation(sample, options.data, in_force, is_whole)[1]
        self._coordinator.ask(Derive(derivation))
        self._measures, items = self._coordinator.measure_anew(), define_items(options, derivation)
        self.outline = Labelled(self._measures.outline, options.data, items)
        return derivation

    def label(self, number: int) -> SampledPopulation:
        return SampledPopulation(self._coordinator, self.outline, number, self._size_sample())

    def _size_sample(self) -> int:
        return size_sample(self._options.sample, self._measures.histories, self._measures.cells)
