"""Reads the trials: which is the simplest that is as good, and whether any beats chance."""

import math

import numpy as np

from qarma.core.alerts.objectives import Objective
from qarma.core.alerts.selection.limits import Limits
from qarma.core.alerts.selection.sample import Sample
from qarma.core.alerts.selection.trials import Trial
from qarma.core.base.arrays import Flags, Floats

_SLACK = 0.002  # of the score: a simpler set may lose this much
# Deviations of a difference in the score: too few to tell, enough to act on, and the most asked.
_ALIKE, _CLEAR, _BEYOND_DOUBT = 0.5, 2.5, 3.0
_TRUSTED_NOISE = 0.005  # of the score: about what neighbouring penalties truly differ by
_USUAL_PENALTY = 0.14  # in histories, where each failure has one
_HANDFUL = 6  # rules: more sharp ones are likely to follow the labels' luck
_STRONG = 0.5  # of the F1
_GOAL_MARGIN = 1.5  # deviations of a count of false alarms, so that most sets keep the limit
_RANKED = 3.0  # deviations; chance reaches it in about one trial of 700
_CHANCE_LEVEL = 3.0  # a log-likelihood ratio; chance reaches it in about one trial of 140


def score(sample: Sample, trial: Trial, objective: Objective) -> float:
    return objective.score(*_count_held_out(sample, trial))


def choose_sharp(sample: Sample, path: list[Trial], objective: Objective) -> Trial:
    """The highest penalty that cannot be told from the best."""
    best = max(path, key=lambda trial: score(sample, trial, objective))

    def is_as_good(trial: Trial) -> bool:
        lead, noise = _compare(sample, best, trial, objective)
        return lead <= _SLACK + _ALIKE * noise

    return next(filter(is_as_good, reversed(path)))


def choose_smooth(sample: Sample, path: list[Trial], objective: Objective) -> Trial:
    """The highest penalty that is shown to be as good.

    With a hundred failures, the trials' scores differ mostly by luck, and following them does
    worse than a fixed penalty. So each is measured against that one, and discounted for its noise.
    """
    penalty = _USUAL_PENALTY * math.sqrt(sample.run_length)
    usual = min(path, key=lambda trial: abs(math.log(trial.terms.penalty / penalty)))
    lead, noise = np.transpose([_compare(sample, trial, usual, objective) for trial in path])
    shown = lead - noise * np.minimum(noise / _TRUSTED_NOISE, _BEYOND_DOUBT)
    return path[int(np.flatnonzero(shown >= shown.max() - _SLACK)[-1])]


def choose_kind(sample: Sample, sharp: Trial, smooth: Trial, objective: Objective) -> Trial:
    """Sharp rules vary more. They must lead clearly, unless they are few and mostly right."""
    is_precise = 2 * (sharp.held_out & sample.positive).sum() >= sample.weight @ sharp.held_out
    # Rules that explain only a small part of the failures are too weak a sign to be plain.
    is_strong = is_precise and score(sample, sharp, Objective()) >= _STRONG
    is_plain = is_strong and len(sharp.found) <= _HANDFUL * sample.folds
    lead, noise = _compare(sample, sharp, smooth, objective)
    return sharp if lead >= noise * (_ALIKE if is_plain else _CLEAR) - _SLACK else smooth


def choose_for_goal(sample: Sample, trials: list[Trial], limits: Limits) -> Trial | None:
    """The trial that caught most while it met the goal.

    A count of held-out false alarms is noisy, so it must meet the goal with a margin, unless what
    the models expect meets it with one.
    """
    scale = limits.positives / sample.positive.sum()

    def meets(hits: float, false_alarms: float) -> bool:
        return limits.meets_goal(hits * scale, false_alarms * scale)

    def count_hits(trial: Trial) -> int:
        hits = int((trial.held_out & sample.positive).sum())
        wrong = sample.weight * (trial.held_out & ~sample.positive)
        is_expected = trial.expected and all(
            meets(right, false + math.sqrt(false)) for right, false in trial.expected
        )
        margin = 0 if is_expected else _GOAL_MARGIN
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
    # The first few failures cannot reach the usual level, however clear they are.
    level = min(_CHANCE_LEVEL, sample.positive.sum() / sample.run_length / 2)
    return bool(ratio / sample.run_length >= level)


def ranks_beyond_chance(sample: Sample, risk: Floats, among: Flags) -> bool:
    """Whether held-out risks put the positives first. This sees weaker signs than alarms do."""
    level = np.unique(risk[among], return_inverse=True)[1]
    shares = np.bincount(level, sample.weight[among]) / sample.weight[among].sum()
    ranks = (np.cumsum(shares) - shares / 2)[level[sample.positive[among]]]
    # Ranks drawn by chance have a mean of 1/2 and a variance of 1/12.
    return bool((ranks.mean() - 0.5) * math.sqrt(12 * len(ranks) / sample.run_length) >= _RANKED)


def _measure_noise(sample: Sample, values: Floats) -> float:
    """The standard deviation of a sum over rows, if whole groups were drawn anew."""
    sums = np.bincount(sample.group, values)
    return math.sqrt(((sums - sums.mean()) ** 2).sum())


def _count_held_out(sample: Sample, trial: Trial) -> tuple[float, float, float]:
    """Its hits and its alarms, and the positives."""
    fired, positive = trial.held_out, sample.positive
    return int((fired & positive).sum()), float(sample.weight[fired].sum()), int(positive.sum())


def _compare(
    sample: Sample, trial: Trial, rival: Trial, objective: Objective
) -> tuple[float, float]:
    """By how much a trial's score exceeds its rival's, and the standard deviation of that."""
    hits, alarms, positives = _count_held_out(sample, rival)
    worth = (sample.positive - objective.price(hits, alarms, positives)) * sample.weight
    noise = _measure_noise(sample, worth * (trial.held_out * 1.0 - rival.held_out))
    base, more = (objective.score(own, alarms, positives) for own in (hits, hits + noise))
    return score(sample, trial, objective) - base, more - base
