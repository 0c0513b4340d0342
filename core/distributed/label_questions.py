"""The questions that label a partition's histories for a target, and count and sketch them."""

from collections.abc import Iterable, Iterator
from functools import partial

import msgspec
import numpy as np

from qarma.core.alerts.fingerprints import sketch
from qarma.core.distributed.partition import Labels, Partition
from qarma.core.distributed.questions import Question
from qarma.core.events.mapped import Column
from qarma.core.histories.pieces.labelling import Labeller
from qarma.core.histories.pieces.piece import Piece


class Vote(Question[int]):
    """Look through the histories once. Answers with their votes: see `count_votes`."""

    target: int
    columns: list[Column]  # of all partitions
    schema = int

    def answer(self, partition: Partition) -> Iterator[int]:
        labeller = Labeller(partition.options.target[self.target], partition.options, self.columns)
        for part in partition.map(labeller.read, partition.chunked.pieces):
            labeller.note(part)
        partition.labellers[self.target] = labeller
        yield labeller.votes


class Tally(msgspec.Struct):
    positives: int
    healthy: int
    positive_sketch: np.ndarray
    healthy_sketch: np.ndarray
    failures: int = 0
    unobserved: int = 0
    unread: list[str] = []

    @classmethod
    def join(cls, parts: list["Tally"]) -> "Tally":
        none = np.zeros(0, np.uint64)
        return cls(
            sum(part.positives for part in parts),
            sum(part.healthy for part in parts),
            sketch(np.concatenate([none, *(part.positive_sketch for part in parts)])),
            sketch(np.concatenate([none, *(part.healthy_sketch for part in parts)])),
            sum(part.failures for part in parts),
            sum(part.unobserved for part in parts),
            sorted(name for part in parts for name in part.unread),
        )


class Label(Question[Tally]):
    target: int
    votes: int  # of all partitions
    schema = Tally

    def answer(self, partition: Partition) -> Iterator[Tally]:
        labeller = partition.labellers[self.target]
        labeller.votes = self.votes
        labels = list(partition.map(partial(_label, labeller, partition), partition.chunked.pieces))
        partition.labels[self.target] = labels
        tally = Tally.join(
            [partition.remember(("tally", own.key), Tally, partial(_tally, own)) for own in labels]
        )
        tally.failures = len({failure for own in labels for failure in _list_failures(own)})
        tally.unobserved, tally.unread = labeller.count_unobserved()
        yield tally


def _label(labeller: Labeller, partition: Partition, piece: Piece) -> Labels:
    part = labeller.read(piece)
    outcomes, failed_at = labeller.label(part), np.zeros(0)
    if partition.options.horizon:
        failed_at = labeller.date_failures(part.keys.take(np.flatnonzero(outcomes.positive)))
    return Labels.of(piece, outcomes.positive, outcomes.known, failed_at)


def _list_failures(labels: Labels) -> Iterable[tuple[int, float]]:
    """With a horizon: those that its positives lead to, by their entity's digest and time."""
    if not len(labels.failed_at):
        return ()
    entity = labels.piece.read_keys().entity[labels.unpack()[0]]
    digests = labels.piece.digest_entities()[entity]
    return zip(digests.tolist(), labels.failed_at.tolist(), strict=True)


def _tally(labels: Labels) -> Tally:
    (positive, known), digests = labels.unpack(), labels.piece.digest_contents()
    failing, healthy = digests[positive], digests[known & ~positive]
    return Tally(len(failing), len(healthy), sketch(failing), sketch(healthy))
