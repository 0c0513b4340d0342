"""The questions by which normal is learned. Each reads only the machines that it names."""

from collections.abc import Collection, Iterator
from functools import partial

import numpy as np

from qarma.core.alerts.unusual.healthy import Census, take_healthy, take_share
from qarma.core.alerts.unusual.visits import Machines, find_pardons
from qarma.core.base.arrays import Flags
from qarma.core.distributed.partition import Partition
from qarma.core.distributed.questions import Answer, Question
from qarma.core.distributed.wire import Parcel
from qarma.core.events.mapped import Column
from qarma.core.histories.derived.normals import FleetNormal, Pardon, Period
from qarma.core.histories.options import DataOptions
from qarma.core.histories.pieces.chunked import ChunkedHistories
from qarma.core.histories.pieces.piece import Piece
from qarma.core.histories.screening.corrections import AlertSpan, Corrections
from qarma.core.histories.screening.screen import screen
from qarma.core.histories.table import Histories

_ALL_BUT = 0.5  # of the histories: picking more out would cost as much as grouping them all


class TakeCensus(Question[Census]):
    until: float
    schema = Census

    def answer(self, partition: Partition) -> Iterator[Census]:
        options = partition.options

        def is_needed(column: Column) -> bool:
            return any(event.reveals(column.item) for event in (*options.target, *options.reset_on))

        parts = (piece.read(is_needed) for piece in partition.raw.pieces)
        yield Census.join(Census.of(part, options, self.until) for part in parts)


class Visit(Question[Answer]):
    """A question about some whole entities. Histories in memory answer it too."""

    corrections: Corrections

    def list_entities(self) -> Collection[str] | None:
        """None for all."""
        raise NotImplementedError

    def answer_from(self, screened: Histories, options: DataOptions) -> Answer:
        raise NotImplementedError

    def answer(self, partition: Partition) -> Iterator[Answer]:
        def visit(group: ChunkedHistories) -> Answer:
            screened = screen(group.load(), partition.options, self.corrections)
            return self.answer_from(screened, partition.options)

        return partition.map(visit, [group for group in self._group(partition) if len(group)])

    def _group(self, partition: Partition) -> list[ChunkedHistories]:
        if (names := self.list_entities()) is None:
            return partition.by_entity
        choose = partial(_find_named, names)
        if sum(choose(piece).sum() for piece in partition.raw.pieces) > _ALL_BUT * len(
            partition.raw
        ):
            return partition.by_entity
        named = partition.in_scratch().filter(choose)
        return named.group_by_entity(named.count_groups())


def _find_named(names: Collection[str], piece: Piece) -> Flags:
    keys = piece.read_keys()
    found: Flags = np.array([name in names for name in keys.entities], np.bool_)[keys.entity]
    return found


class DrawHealthy(Visit[Parcel]):
    periods: dict[str, Period]
    most: int
    schema = Parcel

    def list_entities(self) -> Collection[str]:
        return self.periods

    def answer_from(self, screened: Histories, options: DataOptions) -> Parcel:
        return Parcel(take_healthy(screened, options, self.periods, self.most))


class DrawShare(Visit[Parcel]):
    share: float
    schema = Parcel

    def list_entities(self) -> None:
        return None

    def answer_from(self, screened: Histories, options: DataOptions) -> Parcel:
        periods = dict.fromkeys(screened.keys.entities, Period(-np.inf, np.inf))
        return Parcel(take_share(take_healthy(screened, options, periods), self.share))


class FitMachines(Visit[Machines]):
    fleet: FleetNormal
    periods: dict[str, Period]
    schema = Machines

    def list_entities(self) -> Collection[str]:
        return self.periods

    def answer_from(self, screened: Histories, options: DataOptions) -> Machines:
        return Machines.of(screened, options, self.fleet, self.periods)


class FindPardons(Visit[list[Pardon]]):
    fleet: FleetNormal
    spans: list[AlertSpan]
    schema = list[Pardon]

    def list_entities(self) -> Collection[str]:
        return {span.entity for span in self.spans}

    def answer_from(self, screened: Histories, options: DataOptions) -> list[Pardon]:
        return find_pardons(screened, options, self.fleet, self.spans)
