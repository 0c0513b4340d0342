"""Selects a target's alert set from its mined rules."""

import math

import numpy as np

from qarma.core.alerts.cover import Cover
from qarma.core.alerts.options import AlertOptions
from qarma.core.alerts.risk import DISCRETE, Sample, choose_judged_columns, make_smoothed_sample
from qarma.core.alerts.scores import Scores
from qarma.core.base.arrays import Flags
from qarma.core.base.bits import pack
from qarma.core.events.mapped import Column
from qarma.core.histories.table import Histories
from qarma.core.rules.arrays import RuleArrays
from qarma.core.rules.conditions import Condition
from qarma.core.rules.firing import Firer

_MOST_CANDIDATES = 120_000
_THRESHOLDS = (0.03, 0.07, 0.12, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
_DEVIATIONS = 2.5  # the margin by which an asked precision or false-alarm rate must be met
_SEPARATED = 0.98  # from this F1 on, the rules are taken to separate the histories


def select_rules(
    rules: RuleArrays, histories: Histories, positive: Flags, options: AlertOptions
) -> RuleArrays:
    """Aim for the best F1; or for the most recall at the asked precision and false-alarm rate."""
    columns = choose_judged_columns(rules)
    usable = ~rules.having(_find_unfit(rules.conditions, columns, histories))
    candidates = _keep_strongest(rules.take(np.flatnonzero(usable)))
    if not len(candidates):
        return candidates
    sample = make_smoothed_sample(histories, positive, columns)
    cover = Cover(Firer(candidates), sample, options.alert_rules)

    def take_rules(chosen: list[int]) -> RuleArrays:
        return _drop_harmful_rules(
            candidates.take(np.array(sorted(chosen), np.int64)), histories, positive
        )

    if options.precision is None and options.false_alarm_rate is None:
        return take_rules(cover.choose(sample.break_even))
    best, best_scores = take_rules([]), Scores(0, 0, 0, 0)
    for threshold in _THRESHOLDS:
        chosen, scores = _trim_to_asked(
            take_rules(cover.choose(threshold)), histories, positive, sample, options
        )
        if (scores.tp, -scores.fp) > (best_scores.tp, -best_scores.fp):
            best, best_scores = chosen, scores
    return best


def _find_unfit(
    conditions: list[Condition], judged: list[Column], histories: Histories
) -> list[bool]:
    """Flag conditions on columns that are not judged, and those that pin a sensor to one value."""
    known = set(judged)
    sensors = {c for c in judged if len(np.unique(histories.column(c).high)) > DISCRETE}
    return [
        Column(c.item, c.attr) not in known
        or (Column(c.item, c.attr) in sensors and c.min == c.max)
        for c in conditions
    ]


def _keep_strongest(rules: RuleArrays) -> RuleArrays:
    """If there are too many, keep those of each confidence that hold most often, in their order."""
    if len(rules) <= _MOST_CANDIDATES:
        return rules
    band = (rules.measure("confidence") * 20).astype(np.int64)
    order = np.lexsort((-rules.count, band))
    rank = np.arange(len(rules)) - np.searchsorted(band[order], band[order])
    return rules.take(np.sort(order[np.argsort(rank, kind="stable")[:_MOST_CANDIDATES]]))


def _drop_harmful_rules(rules: RuleArrays, histories: Histories, positive: Flags) -> RuleArrays:
    """Drop each narrow rule that, on the real histories, adds false alarms and no hit.

    A wide one stays: it catches the new failures that fall just outside the others.
    """
    fired, kept, hits = Firer(rules).bits(histories), np.ones(len(rules), np.bool_), pack(positive)
    for rule in np.flatnonzero(rules.count < positive.sum() / 2)[::-1]:
        kept[rule] = False
        alone = fired[rule] & ~np.bitwise_or.reduce(fired[kept])
        kept[rule] = (alone & hits).any() or not alone.any()
    return rules.take(np.flatnonzero(kept)).compacted()


def _trim_to_asked(
    rules: RuleArrays, histories: Histories, positive: Flags, sample: Sample, options: AlertOptions
) -> tuple[RuleArrays, Scores]:
    """Drop the least confident rules, which come last, until the rest meet the ask."""
    firer = Firer(rules, options.generalize)
    fired, copies = (
        np.logical_or.accumulate(firer.fired(h)) for h in (histories, sample.histories)
    )
    for count in range(len(rules), 0, -1):
        scores, weight = Scores.of(fired[count - 1], positive), sample.weight * copies[count - 1]
        if _meets_asked(scores, float(weight @ sample.risk / (weight.sum() or 1)), options):
            return rules.take(np.arange(count)).compacted(), scores
    return rules.take(np.arange(0)), Scores(0, 0, 0, 0)


def _meets_asked(scores: Scores, smoothed_precision: float, options: AlertOptions) -> bool:
    """Judge by a confidence bound, moved halfway to the copies' figure if that is worse.

    The bound alone flatters rules that were picked for dodging false alarms. The copies alone blur
    a sharp border, so they have no say over rules that separate the histories.
    """
    alarms = scores.tp + scores.fp
    false_alarms = scores.fp + _DEVIATIONS * math.sqrt(scores.fp)
    if scores.f1 < _SEPARATED:
        false_alarms = max(false_alarms, (false_alarms + alarms * (1 - smoothed_precision)) / 2)
    budget = 1 if options.false_alarm_rate is None else options.false_alarm_rate
    is_precise = max(alarms - false_alarms, 0) >= (options.precision or 0) * alarms
    return is_precise and (budget == 1 or false_alarms <= budget * (scores.fp + scores.tn))
