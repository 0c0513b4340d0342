"""Fits one machine's constants, which are the fleet's unless its own readings say otherwise."""

from typing import NamedTuple

import numpy as np

from qarma.core.alerts.unusual.inputs import BLOCKS, solve
from qarma.core.base.arrays import Flags, Floats, Ints
from qarma.core.histories.derived.normals import (
    CONSTANTS,
    DOUBT,
    HIGH,
    LEVEL,
    LOW,
    OFFSET,
    SCALE,
    WEIGHTS,
)

_OUTLYING = 4.0  # deviations: such readings may be of a fault, and must not move the fit
_BULK, _BULK_DEVIATIONS = 0.6, 0.8416  # a quantile of a normal noise's size, and where it lies
_OWN_WEIGHTS = 0.7  # of the squared error with the fleet's weights
_LEAST_VALUES = 15  # of a sensor, for constants of its own
_SAME_NOISE = 3.0  # standard errors: a machine that is this near the fleet's noise has that
_LACKING_DOUBT = 2.0  # deviations: without an input, a residual may move as slowly as that does
_UNBOUNDED = 1e18


class Fitted(NamedTuple):
    """Of each sensor."""

    constants: Floats  # without the scale
    noise: Floats  # 0 if it never moved
    counts: Ints
    held_out: Floats  # its residuals, if they were asked for
    shared_offset: Floats  # and the offset and the noise with the fleet's weights
    shared_noise: Floats


def find_quantiles(values: Floats, share: float) -> Floats:
    """Of each row, leaving out NaN. Far faster than `np.nanquantile`."""
    counts = np.count_nonzero(~np.isnan(values), axis=1)
    places = np.maximum(np.rint((counts - 1) * share), 0).astype(np.int64)
    found: Floats = np.sort(values, axis=1)[np.arange(len(values)), places]
    return found


def find_inliers(values: Floats, resolution: Floats, deviations: float = _OUTLYING) -> Flags:
    distance = np.abs(values - find_quantiles(values, 0.5)[:, None])
    noise = np.fmax(find_quantiles(distance, _BULK) / _BULK_DEVIATIONS, resolution / 2)
    return distance <= deviations * noise[:, None]


def fit_machine(
    values: Floats, inputs: Ints, weights: Floats, resolution: Floats, holds_out: str | None = None
) -> Fitted:
    """`values` has a row for each sensor, and `weights` are the fleet's.

    With `holds_out`, each block's residuals come from a fit on the other blocks: of the `weights`
    too, or only of what is this machine's `own`.
    """
    level = np.nan_to_num(find_quantiles(values, 0.5))
    moves = np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1)
    is_lacking = ~np.append(moves, True)[inputs]  # this machine has no such sensor, or a dead one
    inputs, weights = np.where(is_lacking, -1, inputs), np.where(is_lacking, 0.0, weights)
    centred = np.vstack([values - level[:, None], np.zeros(values.shape[1])])
    terms = np.concatenate([np.ones((len(values), 1, values.shape[1])), centred[inputs]], axis=1)
    shared = centred[:-1] - np.einsum("si,sin->sn", weights, terms[:, 1:])
    kept = find_inliers(shared, resolution)
    shared_mean, shared_noise = _describe(shared, kept)
    change, left, is_own = np.zeros_like(weights), shared, np.zeros(len(values), np.bool_)
    if (inputs >= 0).any():
        fit = solve(*_multiply(terms, shared, kept))[:, 1:]
        own = shared - np.einsum("si,sin->sn", fit, terms[:, 1:])
        is_own = _describe(own, kept)[1] ** 2 < _OWN_WEIGHTS * shared_noise**2
    if is_own.any():
        change[is_own], left = fit[is_own], np.where(is_own[:, None], own, shared)
        kept = find_inliers(left, resolution)
    mean, noise = _describe(left, kept)
    constants, input_levels = np.zeros((len(values), CONSTANTS)), np.append(level, 0)[inputs]
    constants[:, LEVEL], constants[:, WEIGHTS:] = level, weights + change
    constants[:, OFFSET] = level + mean - ((weights + change) * input_levels).sum(axis=1)
    constants[:, LOW] = np.where(kept, values, np.inf).min(axis=1)
    constants[:, HIGH] = np.where(kept, values, -np.inf).max(axis=1)
    constants[:, DOUBT] = _LACKING_DOUBT * noise * is_lacking.any(axis=1)
    held_out = np.zeros(0)
    if holds_out:
        terms[~is_own & (holds_out == "own"), 1:] *= 0
        held_out = _hold_out(terms, shared, kept)
        held_out[is_lacking.any(axis=1)] = np.nan  # it says nothing of the fleet's limits
    noise = np.where(moves, np.maximum(noise, resolution / 4), 0.0)
    shared_offset = level + shared_mean - (weights * input_levels).sum(axis=1)
    return Fitted(constants, noise, kept.sum(axis=1), held_out, shared_offset, shared_noise)


def find_scales(fitted: Fitted, noise: Floats) -> Floats:
    """The machine's noise as a multiple of the fleet's; NaN where it cannot tell."""
    ratio = np.where(has_own(fitted), fitted.noise, np.nan) / noise
    is_alike = np.abs(np.log(ratio)) < _SAME_NOISE / np.sqrt(2 * np.maximum(fitted.counts, 1))
    return np.where(is_alike, 1.0, ratio)


def has_own(fitted: Fitted) -> Flags:
    return (fitted.counts >= _LEAST_VALUES) & (fitted.noise > 0)


def settle_constants(fitted: Fitted, noise: Floats, newcomer: Floats) -> Floats:
    constants = np.where(has_own(fitted)[:, None], fitted.constants, newcomer)
    constants[:, SCALE] = np.where(has_own(fitted), find_scales(fitted, noise), newcomer[:, SCALE])
    # A sensor that has never moved here may be broken or absent, and says nothing when it does.
    is_still = (fitted.counts >= _LEAST_VALUES) & (fitted.noise == 0)
    constants[np.ix_(is_still, [LOW, HIGH, SCALE])] = -_UNBOUNDED, _UNBOUNDED, _UNBOUNDED
    return constants


def _describe(values: Floats, kept: Flags) -> tuple[Floats, Floats]:
    """Each row's mean and deviation."""
    counts, own = np.maximum(kept.sum(axis=1), 1), np.where(kept, values, 0.0)
    mean = own.sum(axis=1) / counts
    return mean, np.sqrt(np.maximum(np.einsum("sn,sn->s", own, own) / counts - mean**2, 0))


def _multiply(terms: Floats, values: Floats, kept: Flags) -> tuple[Floats, Floats]:
    terms = np.where(kept[:, None], terms, 0.0)
    return terms @ terms.transpose(0, 2, 1), np.einsum(
        "sin,sn->si", terms, np.where(kept, values, 0)
    )


def _hold_out(terms: Floats, values: Floats, kept: Flags) -> Floats:
    block, left = np.arange(values.shape[1]) * BLOCKS // values.shape[1], np.empty_like(values)
    for number in range(BLOCKS):
        is_held = block == number
        fit = solve(*_multiply(terms[..., ~is_held], values[:, ~is_held], kept[:, ~is_held]))
        left[:, is_held] = values[:, is_held] - np.einsum("si,sin->sn", fit, terms[..., is_held])
    return left
