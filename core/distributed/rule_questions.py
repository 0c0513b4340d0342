"""The questions that choosing alert rules asks: for samples, and for the counts of some rules."""

from collections.abc import Iterator, Sequence
from functools import partial

import msgspec
import numpy as np

from qarma.core.alerts.evidence import Evidence
from qarma.core.alerts.selection.bounds import Antecedent, Side, find_beyond, fire_any, fire_bounds
from qarma.core.base.arrays import Floats
from qarma.core.distributed.partition import Labels, Partition
from qarma.core.distributed.questions import Question
from qarma.core.distributed.wire import Parcel
from qarma.core.histories.outcomes import find_holding
from qarma.core.histories.pieces.stacking import pick
from qarma.core.histories.table import Histories

Bounds = list[tuple[Side, float]]  # an antecedent, as a message holds it


def list_bounds(antecedents: Sequence[Antecedent]) -> list[Bounds]:
    return [sorted(antecedent.items()) for antecedent in antecedents]


class Tier(msgspec.Struct):
    """Healthy histories on which one of the rules fires are drawn at this rate, at least."""

    rules: list[Bounds]
    rate: float

    @property
    def antecedents(self) -> list[Antecedent]:
        return list(map(dict, self.rules))


def find_rates(histories: Histories, tiers: Sequence[Tier]) -> Floats:
    rates = np.zeros(len(histories))
    for tier in tiers:
        rates = np.maximum(rates, tier.rate * fire_any(tier.antecedents, histories))
    return rates


class Drawing(msgspec.Struct):
    histories: Parcel
    positive: np.ndarray
    known: np.ndarray
    is_failure: np.ndarray  # positive, within the lead, or holding the target itself
    failed_at: np.ndarray  # with a horizon: the time of each one's next failure, or infinity


class Draw(Question[Drawing]):
    """Each history has a lot from 0 to 1, by its key, and is drawn if that is under its rate."""

    target: int
    failure_rate: float
    tiers: list[Tier]
    taken: float  # the leader has the healthy histories whose lot is under this
    schema = Drawing

    def answer(self, partition: Partition) -> Iterator[Drawing]:
        return partition.map(partial(self._draw, partition), partition.labels[self.target])

    def _draw(self, partition: Partition, labels: Labels) -> Drawing:
        histories, (positive, known) = labels.piece.read(), labels.unpack()
        lot, target = labels.piece.digest_keys() / 2.0**64, partition.options.target[self.target]
        is_failure = positive | find_holding(histories, target, partition.options)
        labeller, lead = partition.labellers[self.target], partition.options.lead
        if lead:  # these have no outcome, but tell how the time left looks
            is_failure |= labeller.date_failures(histories.keys) < histories.keys.time + lead
        is_drawn = known & (self.taken <= lot) & (lot < find_rates(histories, self.tiers))
        chosen = np.where(is_failure, lot < self.failure_rate, is_drawn)
        flags = positive[chosen], known[chosen], is_failure[chosen]
        picked = pick(histories, chosen)
        return Drawing(Parcel(picked), *flags, labeller.date_failures(picked.keys))


class _Firings(msgspec.Struct):
    """Of one piece."""

    false_alarms: list[int]  # for each rule, and then for any of them
    beyond: np.ndarray
    hits: np.ndarray  # for each rule and positive
    entities: np.ndarray  # the digest of each positive's


class Record(msgspec.Struct):
    """Each list has a number for each rule, and then one for all of them together."""

    hits: list[int]
    false_alarms: list[int]
    evidence: list[Evidence]
    beyond: np.ndarray

    @classmethod
    def join(cls, parts: list["Record"]) -> "Record":
        """Partitions have no entity in common, so their evidence adds up too."""
        return cls(
            np.sum([part.hits for part in parts], axis=0).tolist(),
            np.sum([part.false_alarms for part in parts], axis=0).tolist(),
            list(map(Evidence._make, np.sum([part.evidence for part in parts], axis=0).tolist())),
            _join_beyond([part.beyond for part in parts]),
        )


class Count(Question[Record]):
    target: int
    rules: list[Bounds]
    schema = Record

    def answer(self, partition: Partition) -> Iterator[Record]:
        def fire(labels: Labels) -> _Firings:
            key = ("firings", labels.key, self.rules)
            return partition.remember(key, _Firings, partial(self._fire, labels))

        if not (labels := partition.labels[self.target]):
            return
        firings = list(partition.map(fire, labels))
        hits = np.hstack([own.hits for own in firings])
        digests = np.concatenate([own.entities for own in firings])
        entity = np.unique(digests, return_inverse=True)[1]
        failure = np.arange(len(entity))
        if partition.options.horizon:
            failed_at = np.concatenate([own.failed_at for own in labels])
            failure = np.unique(entity + 1j * failed_at, return_inverse=True)[1]
        hits = np.vstack([hits, hits.any(axis=0)])
        yield Record(
            hits.sum(axis=1).tolist(),
            np.sum([own.false_alarms for own in firings], axis=0).tolist(),
            [
                Evidence(*(int(np.count_nonzero(np.bincount(of[own]))) for of in (failure, entity)))
                for own in hits
            ],
            _join_beyond([own.beyond for own in firings]),
        )

    def _fire(self, labels: Labels) -> _Firings:
        antecedents, (positive, known) = list(map(dict, self.rules)), labels.unpack()
        items = {side.item for antecedent in antecedents for side in antecedent}
        histories = labels.piece.read(lambda column: column.item in items)
        fired = np.array([fire_bounds(own, histories) for own in antecedents], np.bool_)
        fired = fired.reshape(len(antecedents), len(histories))
        wrong = fired & (known & ~positive)
        return _Firings(
            [*np.count_nonzero(wrong, axis=1).tolist(), int(wrong.any(axis=0).sum())],
            find_beyond(antecedents, histories, known),
            fired[:, positive],
            labels.piece.digest_entities()[histories.keys.entity[positive]],
        )


def _join_beyond(parts: list[Floats]) -> Floats:
    below, above = np.array(parts).transpose(2, 0, 1)
    return np.column_stack([np.fmax.reduce(below), np.fmin.reduce(above)])
