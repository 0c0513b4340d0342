"""Reads the trials: which is the simplest that is as good, and whether any beats chance."""

import math

import numpy as np

from qarma.core.alerts.selection.limits import Limits
from qarma.core.alerts.selection.sample import Sample
from qarma.core.alerts.selection.trials import Trial
from qarma.core.base.arrays import Flags, Floats

_SLACK, _ALIKE = 0.002, 0.5  # a simpler set may lose this much F1, or this many deviations
# Deviations by which sharp rules must lead, since they vary more; less if they are only a handful.
_SHARP_LEAD, _HANDFUL_LEAD, _HANDFUL = 2.5, 0.5, 6
_GOAL_MARGIN, _REFUTING = 1.5, 2.5  # deviations of a count of false alarms
_RANKED = 3.0  # deviations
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
    best = path[int(evened.argmax())]
    return next(
        trial
        for trial, score in zip(path[::-1], evened[::-1], strict=True)
        if score >= evened.max() - max(_SLACK, _ALIKE * _measure_f1_noise(sample, trial, best))
    )


def choose_kind(sample: Sample, sharp: Trial, smooth: Trial) -> Trial:
    lead = score_f1(sample, sharp.held_out) - score_f1(sample, smooth.held_out)
    needed = _HANDFUL_LEAD if len(sharp.found) <= _HANDFUL * sample.folds else _SHARP_LEAD
    return sharp if lead >= needed * _measure_f1_noise(sample, sharp, smooth) - _SLACK else smooth


def choose_for_goal(sample: Sample, trials: list[Trial], limits: Limits) -> Trial | None:
    """The trial that caught most while it met the goal.

    A count of held-out false alarms is noisy, so it must meet the goal with a margin. What the
    trees expect varies less, and is enough if that count does not refute it.
    """
    scale = limits.positives / sample.positive.sum()

    def meets(hits: float, false_alarms: float) -> bool:
        return limits.meets_goal(hits * scale, false_alarms * scale)

    def count_hits(trial: Trial) -> int:
        hits = int((trial.held_out & sample.positive).sum())
        wrong = sample.weight * (trial.held_out & ~sample.positive)
        margin = -_REFUTING if trial.expected and meets(*trial.expected) else _GOAL_MARGIN
        return hits * meets(hits, wrong.sum() + margin * _measure_noise(sample, wrong))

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


def ranks_beyond_chance(sample: Sample, risk: Floats, among: Flags) -> bool:
    """Whether held-out risks put the positives first. This sees weaker signs than alarms do."""
    level = np.unique(risk[among], return_inverse=True)[1]
    shares = np.bincount(level, sample.weight[among]) / sample.weight[among].sum()
    ranks = (np.cumsum(shares) - shares / 2)[level[sample.positive[among]]]
    # Ranks drawn by chance have a mean of 1/2 and a variance of 1/12.
    return bool((ranks.mean() - 0.5) * math.sqrt(12 * len(ranks) / sample.run_length) >= _RANKED)


def _count_failures(sample: Sample) -> float:
    """The first few failures cannot reach the usual level, however clear they are."""
    return float(sample.positive.sum() / sample.run_length / 2)


def _measure_noise(sample: Sample, values: Floats) -> float:
    """The standard deviation of a sum over rows, if whole groups were drawn anew."""
    sums = np.bincount(sample.group, values)
    return math.sqrt(((sums - sums.mean()) ** 2).sum())


def _measure_f1_noise(sample: Sample, trial: Trial, rival: Trial) -> float:
    """The standard deviation of the difference between two trials' F1."""
    worth = (sample.positive - score_f1(sample, rival.held_out) / 2) * sample.weight
    noise = _measure_noise(sample, worth * (trial.held_out * 1.0 - rival.held_out))
    return float(2 * noise / (sample.weight @ rival.held_out + sample.positive.sum()))
