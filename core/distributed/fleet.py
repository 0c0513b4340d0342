"""A fleet's histories as the learner of `--unusual` sees them, in memory or in partitions."""

from dataclasses import dataclass, replace

from qarma.core.alerts.unusual.healthy import Census
from qarma.core.alerts.unusual.visits import Machines
from qarma.core.base.arrays import rank_names
from qarma.core.distributed.coordinator import Coordinator
from qarma.core.distributed.fleet_questions import (
    DrawHealthy,
    DrawShare,
    FindPardons,
    FitMachines,
    TakeCensus,
    Visit,
)
from qarma.core.distributed.questions import Answer
from qarma.core.distributed.wire import Parcel
from qarma.core.histories.derived.normals import FleetNormal, Pardon, Period
from qarma.core.histories.options import DataOptions
from qarma.core.histories.pieces.stacking import stack
from qarma.core.histories.screening.corrections import AlertSpan, Corrections
from qarma.core.histories.table import Histories


@dataclass(frozen=True)
class VisitedFleet:
    source: Coordinator | tuple[Histories, Histories]  # those in memory: raw, and screened
    options: DataOptions
    corrections: Corrections
    histories: int
    cells: int
    outline: Histories

    def take_census(self, until: float) -> Census:
        if isinstance(self.source, Coordinator):
            return Census.join(self.source.ask(TakeCensus(until)))
        return Census.of(self.source[0], self.options, until)

    def draw(self, periods: dict[str, Period], most: int) -> Histories:
        return _stack_by_name(self._ask(DrawHealthy(self.corrections, periods, most)))

    def draw_share(self, share: float) -> Histories:
        return _stack_by_name(self._ask(DrawShare(self.corrections, share)))

    def fit_machines(self, fleet: FleetNormal, periods: dict[str, Period]) -> list[Machines]:
        return self._ask(FitMachines(self.corrections, fleet.without_machines(), periods))

    def find_pardons(self, fleet: FleetNormal, spans: list[AlertSpan]) -> list[Pardon]:
        answers = self._ask(FindPardons(self.corrections, fleet, spans))
        return [pardon for answer in answers for pardon in answer]

    def _ask(self, visit: Visit[Answer]) -> list[Answer]:
        if isinstance(self.source, Coordinator):
            return self.source.ask(visit)
        return [visit.answer_from(self.source[1], self.options)]


def _stack_by_name(parcels: list[Parcel]) -> Histories:
    """The entities are numbered in the order of their names, whichever partitions had them."""
    whole = stack([parcel.histories for parcel in parcels]) if parcels else Histories.empty()
    keys = whole.keys
    entity = rank_names(keys.entities).astype(keys.entity.dtype)[keys.entity]
    return replace(whole, keys=keys._replace(entities=sorted(keys.entities), entity=entity))
