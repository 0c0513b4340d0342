"""How far a score might move on another fleet of the same kind: a bootstrap of whole entities."""

from collections.abc import Sequence

import numpy as np

from qarma.core.alerts.scoring.results import Interval
from qarma.core.base.arrays import Floats, Ints

# Resamples of fewer are so alike that their spread would promise too much.
LEAST_ENTITIES = 5
_RESAMPLES, _AT_ONCE = 1000, 50  # enough for two steady digits; few, to bound the memory
_ENDS = (0.025, 0.975)  # of a 95% interval

Tally = tuple[Ints, Ints]  # the entity of each right answer, and that of each wrong one


def resample_entities(scored: Ints, tallies: Sequence[Tally]) -> Interval:
    """`scored` is the entity of each scored history. There is a tally for each F1 of `Interval`."""
    entities, sums = resample_counts(scored, [own for tally in tallies for own in tally])
    if sums is None:
        return Interval(entities, *[None] * len(tallies))
    return Interval(entities, *map(_find_f1_ends, sums[::2], sums[1::2]))


def resample_counts(scored: Ints, things: Sequence[Ints]) -> tuple[int, Floats | None]:
    """The number of entities; and, if they are enough, each kind of thing's count in each resample.

    Each thing is given by its entity.
    """
    size = max(int(entities.max(initial=-1)) for entities in (scored, *things)) + 1
    counts = np.array([np.bincount(entities, minlength=size) for entities in (scored, *things)])
    counts = counts[1:, counts.any(axis=0)]
    return counts.shape[1], _draw_sums(counts) if counts.shape[1] >= LEAST_ENTITIES else None


def find_ends(resampled: Floats) -> list[float]:
    ends: list[float] = np.quantile(resampled, _ENDS).tolist()
    return ends


def _find_f1_ends(right: Floats, wrong: Floats) -> list[float] | None:
    has_f1 = right + wrong > 0
    f1 = 2 * right[has_f1] / (2 * right + wrong)[has_f1]
    return find_ends(f1) if len(f1) else None


def _draw_sums(counts: Ints) -> Floats:
    """Sum each row over the entities, its columns, of each resample.

    Entities with the same counts are drawn as one kind. So millions of single readings cost
    little, and the order of the entities does not matter.
    """
    ordered = counts[:, np.lexsort(counts)]
    starts = np.flatnonzero(np.append(True, (ordered[:, 1:] != ordered[:, :-1]).any(axis=0)))
    kinds, entities = ordered[:, starts].astype(np.float64), counts.shape[1]
    shares = np.diff(starts, append=entities) / entities
    rng = np.random.default_rng(0)
    draws = (rng.multinomial(entities, shares, _AT_ONCE) for _ in range(_RESAMPLES // _AT_ONCE))
    return np.hstack([kinds @ drawn.T for drawn in draws])
