"""The questions that label a site's histories for a target, and take stock of them."""

from collections.abc import Iterator
from functools import partial

import msgspec
import numpy as np

from qarma.core.alerts.basis import sketch
from qarma.core.census.questions import Question
from qarma.core.census.site import Labels, Site
from qarma.core.events.mapped import Column
from qarma.core.histories.outcomes import next_occurrence
from qarma.core.histories.pieces.labelling import Labeller
from qarma.core.histories.pieces.piece import Piece


class Vote(Question[int]):
    """Look through the histories once. Answers with their votes: see `count_votes`."""

    target: int
    columns: list[Column]  # of all sites
    schema = int

    def answer(self, site: Site) -> Iterator[int]:
        labeller = Labeller(site.options.target[self.target], site.options, self.columns)
        for part in site.map(labeller.read, site.pile.pieces):
            labeller.note(part)
        site.labellers[self.target] = labeller
        yield labeller.votes


class Tally(msgspec.Struct):
    positives: int
    healthy: int
    positive_sketch: np.ndarray
    healthy_sketch: np.ndarray
    failures: int = 0

    @classmethod
    def join(cls, parts: list["Tally"]) -> "Tally":
        none = np.zeros(0, np.uint64)
        return cls(
            sum(part.positives for part in parts),
            sum(part.healthy for part in parts),
            sketch(np.concatenate([none, *(part.positive_sketch for part in parts)])),
            sketch(np.concatenate([none, *(part.healthy_sketch for part in parts)])),
            sum(part.failures for part in parts),
        )


class Label(Question[Tally]):
    target: int
    votes: int  # of all sites
    schema = Tally

    def answer(self, site: Site) -> Iterator[Tally]:
        labeller = site.labellers.pop(self.target)
        labeller.votes = self.votes
        labels = list(site.map(partial(_label, labeller, site), site.pile.pieces))
        site.labels[self.target] = labels
        tally = Tally.join(
            [site.remember(("tally", own.key), Tally, partial(_tally, own)) for own in labels]
        )
        tally.failures = labeller.failures
        yield tally


def _label(labeller: Labeller, site: Site, piece: Piece) -> Labels:
    part = labeller.read(piece)
    outcomes, failed_at = labeller.label(part), np.zeros(0)
    if site.options.horizon:
        entity, time = part.keys.entity[outcomes.positive], part.keys.time[outcomes.positive]
        failed_at = outcomes.occurrences[1][next_occurrence(outcomes.occurrences, entity, time)]
    return Labels.of(piece, outcomes.positive, outcomes.known, failed_at)


def _tally(labels: Labels) -> Tally:
    (positive, known), digests = labels.unpack(), labels.piece.digest_contents()
    failing, healthy = digests[positive], digests[known & ~positive]
    return Tally(len(failing), len(healthy), sketch(failing), sketch(healthy))
