"""Chooses the few sensors that explain each sensor, by how they do on blocks of time held out."""

from collections.abc import Container
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qarma.core.base.arrays import Floats, Ints
from qarma.core.base.progress import in_stages
from qarma.core.histories.derived.normals import MOST_INPUTS

BLOCKS = 5  # of each machine's readings, each of which is held out in turn
_GAIN = 0.1  # of the squared error: less is not worth another name in the sentence
_PRESENT = 0.8  # of a sensor's readings: a missing input leaves a reading unjudged
_WORK, _LEAST_ROWS, _MOST_ROWS = 5e8, 2000, 20_000  # rows times the square of the sensors
_COPY = 0.5  # steps of its resolution: what explains a sensor so well is the same signal
# Of a candidate's variance, that the inputs so far do not explain. Twins would get large weights
# of opposite signs, and a small fault in one would look like a large one in the sensor.
_LEAST_NEWS = 0.01
_MOST_TWINS = 2  # of a sensor, as a motor has three windings
_RIDGE = 1e-9


class Explained(NamedTuple):
    inputs: list[int]
    weights: list[float]
    left: float  # the share of the sensor's variance


def choose_inputs(
    centred: Floats, block: Ints, resolution: Floats, anchors: bool
) -> list[Explained]:
    """`centred` has a row for each sensor, with NaN where it is missing.

    A twin is the best single input, but hides a fault that both share. With `anchors`, one of two
    twins is explained by other sensors, if each would be better explained so.
    """
    count = len(centred)
    most = int(np.clip(_WORK / count**2, _LEAST_ROWS, _MOST_ROWS))
    rows = np.argsort(block, kind="stable")[:: -(-len(block) // most)]
    values, ends = centred[:, rows], np.searchsorted(block[rows], np.arange(BLOCKS + 1))
    present = ~np.isnan(values)
    sizes = np.sqrt(np.nansum(values**2, axis=1) / np.maximum(present.sum(axis=1), 1))
    sizes = np.maximum(sizes, resolution * 1e-3)
    search = _Search(values / sizes[:, None], ends)

    def explain(sensor: int, barred: Container[int] = ()) -> Explained:
        least_error = _COPY * resolution[sensor] / sizes[sensor]
        inputs, weights, left = search.run(sensor, least_error, barred)
        return Explained(inputs, (weights * sizes[sensor] / sizes[inputs]).tolist(), left)

    def anchor(sensor: int) -> Explained | None:
        own, twins = found[sensor], list[int]()
        while own.inputs and sensor in found[own.inputs[0]].inputs and len(twins) < _MOST_TWINS:
            twins.append(own.inputs[0])
            if (own := explain(sensor, twins)).left < found[sensor].left:
                return own
        return None

    found = list(map(explain, in_stages(range(count), 0.8)))
    for sensor, own in enumerate(found if anchors else ()):
        twin = own.inputs[0] if own.inputs else -1
        is_pair = twin > sensor and found[twin].inputs[:1] == [sensor]
        if is_pair and (anchored := anchor(sensor)) and anchor(twin):
            found[sensor] = anchored
    return found


def solve(products: Floats, targets: Floats) -> Floats:
    """Many small systems of normal equations. An input that never varies gets no weight."""
    sizes = np.sqrt(np.maximum(np.diagonal(products, axis1=-2, axis2=-1), 1e-300))
    scaled = products / sizes[..., None] / sizes[..., None, :] + _RIDGE * np.eye(sizes.shape[-1])
    weights: Floats = np.linalg.solve(scaled, (targets / sizes)[..., None])[..., 0] / sizes
    return np.where(sizes > 1e-100, weights, 0.0)


class _Search:
    def __init__(self, values: Floats, ends: Ints) -> None:
        self._values = values
        self._spans = [slice(*pair) for pair in pairwise(ends)]
        blocks = [values[:, span].T for span in self._spans]
        self._blocks = [
            (1.0 * ~np.isnan(own), np.nan_to_num(own), np.nan_to_num(own) ** 2) for own in blocks
        ]

    def run(
        self, sensor: int, least_error: float, barred: Container[int]
    ) -> tuple[list[int], Floats, float]:
        inputs, weights, left = list[int](), np.zeros(0), 1.0
        is_open = np.array(
            [own != sensor and own not in barred for own in range(len(self._values))]
        )
        needed = _PRESENT * np.count_nonzero(~np.isnan(self._values[sensor]))
        while len(inputs) < MOST_INPUTS:
            products = self._multiply(inputs, sensor)
            whole, without = products.sum(axis=0), [*range(len(inputs) + 1), -1]
            error, counts = _hold_out(products), np.maximum(whole[:, 0, 0], 1)
            share = error / np.maximum(_hold_out(products[..., without, :][..., without]), 1e-300)
            if not inputs:
                is_open &= error / counts > max(least_error**2, 1e-8)
            else:
                is_open &= _measure_news(whole) > _LEAST_NEWS
            share[~is_open | (counts < max(needed, 2 * BLOCKS))] = np.inf
            if not share[best := int(share.argmin())] < 1 - _GAIN:
                break
            inputs.append(best)
            is_open[best], left = False, left * max(float(share[best]), 1e-12)
            weights = solve(whole[best, :-1, :-1], whole[best, :-1, -1])[1:]
        return inputs, weights, left

    def _multiply(self, inputs: list[int], sensor: int) -> Floats:
        """By block and candidate: the products of 1, the inputs, the candidate and the sensor.

        Only the rows count that have them all.
        """
        known = np.vstack([np.ones(self._values.shape[1]), self._values[[*inputs, sensor]]])
        known = np.where(np.isnan(known).any(axis=0), 0.0, known)
        size, places = len(known), np.array([*range(len(known) - 1), len(known)])
        products = np.empty((BLOCKS, len(self._values), size + 1, size + 1))
        for own, span, (present, values, squares) in zip(
            products, self._spans, self._blocks, strict=True
        ):
            part = known[:, span]
            pairs = (part[:, None] * part[None]).reshape(size * size, -1)
            own[:, places[:, None], places] = (pairs @ present).T.reshape(-1, size, size)
            own[:, places, -2] = own[:, -2, places] = (part @ values).T
            own[:, -2, -2] = part[0] @ squares
        return products


def _measure_news(products: Floats) -> Floats:
    """For each candidate: the share of its variance that the inputs leave."""
    own, with_inputs = products[:, -2, -2], products[:, :-2, -2]
    left = own - (solve(products[:, :-2, :-2], with_inputs) * with_inputs).sum(axis=1)
    variance = own - with_inputs[:, 0] ** 2 / np.maximum(products[:, 0, 0], 1)
    news: Floats = left / np.maximum(variance, 1e-300)
    return news


def _hold_out(products: Floats) -> Floats:
    """For each candidate: the squared error on each block of a fit on the others, added up."""
    others = products.sum(axis=0) - products
    weights = solve(others[..., :-1, :-1], others[..., :-1, -1])
    signed = np.concatenate([weights, -np.ones((*weights.shape[:-1], 1))], axis=-1)
    error: Floats = np.einsum("bci,bcij,bcj->c", signed, products, signed)
    return error
