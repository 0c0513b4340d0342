"""Finds the field that tells the operating mode, and the sensors that follow it."""

from collections.abc import Sequence

import numpy as np

from qarma.core.base.arrays import Floats, Ints
from qarma.core.histories.derived.expressions import Field
from qarma.core.histories.derived.fitting import Fitter
from qarma.core.histories.derived.modes import MOST_MODES, find_clusters, list_texts
from qarma.core.histories.derived.normals import Normal

_UNEXPLAINED = 0.5  # of a sensor's variation: at most this is left within its modes
_EXPLAINED = 0.01  # of a sensor's variation: leaving still less makes a field no better a mode
_AS_GOOD = 0.1  # modes that leave within about a tenth as much are equally good


def list_modes(
    fitter: Fitter, sampled: dict[str, Floats], texts: Sequence[str]
) -> dict[str, Normal]:
    """The fields that could tell a mode, each with its modes."""
    normals = {name: Normal(ranges=find_clusters(values)) for name, values in sampled.items()}
    for field in dict.fromkeys(item.partition("=")[0] for item in texts):
        normals[field] = Normal(texts=list_texts(field, fitter.reader))
    return {f: n for f, n in normals.items() if 2 <= len(n.texts or n.ranges) <= MOST_MODES}


def choose_mode(
    fitter: Fitter, normals: dict[str, Normal], sampled: dict[str, Floats], rows: Ints
) -> dict[str, str]:
    """For each sensor that follows a mode, the field that names the mode."""
    healthy, left = fitter.healthy[rows], {}
    for field in sorted(normals):
        mode = fitter.evaluator.find_modes(Field(field), normals[field])[rows]
        left[field] = {
            name: _measure_left(values[healthy], mode[healthy]) for name, values in sampled.items()
        }
    if not left:
        return {}
    # Many fields may follow the mode in step. One of them stands for it: the first of the best.
    scores = {
        field: sum(np.log(share + _EXPLAINED) for share in own.values())
        for field, own in left.items()
    }
    best = next(field for field in scores if scores[field] <= min(scores.values()) + _AS_GOOD)
    return {
        name: best for name, share in left[best].items() if share <= _UNEXPLAINED and name != best
    }


def _measure_left(values: Floats, mode: Ints) -> float:
    """The share of the variation that the modes do not explain."""
    kept = ~np.isnan(values)
    if kept.sum() < 2 or not (size := np.abs(values[kept]).max()):
        return 1.0
    values, mode = values[kept] / size, mode[kept] + 1
    means = np.bincount(mode, values) / np.maximum(np.bincount(mode), 1)
    return float((values - means[mode]).var() / values.var()) if values.var() > 1e-24 else 1.0
