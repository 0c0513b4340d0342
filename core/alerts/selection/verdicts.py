"""Reads the trials: which is the simplest that is as good, and whether any beats chance."""

import math

import numpy as np

from qarma.core.alerts.selection.limits import Limits
from qarma.core.alerts.selection.sample import Sample
from qarma.core.alerts.selection.trials import Trial
from qarma.core.base.arrays import Flags, Floats

_SLACK = 0.002  # of F1: a simpler set may lose this much
# Deviations by which sharp rules must lead, since they vary more; less if they are only a handful.
_SHARP_LEAD, _HANDFUL_LEAD, _HANDFUL = 2.5, 0.5, 6
_GOAL_MARGIN = 1.5  # deviations by which false alarms are raised before they meet a goal
_CHANCE_LEVEL = 3.0  # a log-likelihood ratio; chance reaches it in about one trial of 140


def score_f1(sample: Sample, fired: Flags) -> float:
    hits, positives = (fired & sample.positive).sum(), sample.positive.sum()
    return float(2 * hits / (sample.weight[fired].sum() + positives))


def choose_simplest(sample: Sample, path: list[Trial]) -> Trial:
    """The highest penalty that is as good. Its neighbours have a say, which evens out luck."""
    scores = np.array([score_f1(sample, trial.held_out) for trial in path])
    if path[0].is_sharp and scores.max() > 0.9:
        evened = scores  # each step down is a whole rule lost, and no luck
    else:
        evened = np.convolve(np.pad(scores, 1, "edge"), [0.25, 0.5, 0.25], "valid")
    return path[np.flatnonzero(evened >= evened.max() - _SLACK)[-1]]


def choose_kind(sample: Sample, sharp: Trial, smooth: Trial) -> Trial:
    scores = [score_f1(sample, trial.held_out) for trial in (sharp, smooth)]
    worth = (sample.positive - max(scores) / 2) * sample.weight
    gains = worth * (sharp.held_out * 1.0 - smooth.held_out)
    noise = (
        _measure_noise(sample, gains)
        * 2
        / (sample.weight @ smooth.held_out + sample.positive.sum())
    )
    lead = _HANDFUL_LEAD if len(sharp.found) <= _HANDFUL * sample.folds else _SHARP_LEAD
    return sharp if scores[0] - scores[1] >= lead * noise - _SLACK else smooth


def choose_for_goal(sample: Sample, trials: list[Trial], limits: Limits) -> Trial | None:
    """The trial that caught most while it met the goal, with a margin."""
    scale = limits.positives / sample.positive.sum()

    def count_hits(trial: Trial) -> int:
        hits = int((trial.held_out & sample.positive).sum())
        wrong = sample.weight * (trial.held_out & ~sample.positive)
        false_alarms = wrong.sum() + _GOAL_MARGIN * _measure_noise(sample, wrong)
        return hits * limits.meets_goal(hits * scale, false_alarms * scale)

    best = max(trials, key=count_hits)
    return best if count_hits(best) else None


def beats_chance(sample: Sample, trial: Trial, among: Flags) -> bool:
    """Whether its held-out alarms were right more often than alarms at random would be."""
    weight, positive, fired = sample.weight[among], sample.positive[among], trial.held_out[among]
    seen = np.array([[weight[a & b].sum() for a in (positive, ~positive)] for b in (fired, ~fired)])
    expected = np.outer(seen.sum(axis=1), seen.sum(axis=0)) / seen.sum()
    if seen[0, 0] <= expected[0, 0]:
        return False
    ratio = (seen * np.log(np.divide(seen, expected, out=np.ones((2, 2)), where=seen > 0))).sum()
    return bool(ratio / sample.run_length >= min(_CHANCE_LEVEL, _count_failures(sample)))


def _count_failures(sample: Sample) -> float:
    """The first few failures cannot reach the usual level, however clear they are."""
    return float(sample.positive.sum() / sample.run_length / 2)


def _measure_noise(sample: Sample, values: Floats) -> float:
    """The standard deviation of a sum over rows, if whole groups were drawn anew."""
    sums = np.bincount(sample.group, values)
    return math.sqrt(((sums - sums.mean()) ** 2).sum())
