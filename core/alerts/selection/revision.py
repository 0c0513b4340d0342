"""Revises the rules in force: each stays, unless a change gains more than noise could."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qarma.core.alerts.selection.bounds import Antecedent, fire_any, fire_bounds
from qarma.core.alerts.selection.cases import Cases
from qarma.core.alerts.selection.choice import Choice, rank_antecedent, why_unfit
from qarma.core.alerts.selection.limits import Limits
from qarma.core.base.arrays import Flags, Floats, count_weighted
from qarma.core.rules.wording import amount_text

# Every remine tries dozens of changes, and a service remines for years.
_DEVIATIONS = 3.0
_LEAST_GAIN = 0.003  # of the positives: among millions, even a trifle is beyond noise
_LUCK_PER_BOUND = 0.5  # in failures: what a bound gains just by being fitted to these histories

MISSES_THE_AIM = "the rules in force no longer had the precision or false-alarm rate asked for"
_DOES_NOT_PAY = "on the stored histories, their visits cost more than the failures that they caught"


class Edit(NamedTuple):
    removed: list[Antecedent]
    added: list[Antecedent]
    reason: str


def revise_rules(
    in_force: list[Antecedent], fresh: Choice, cases: Cases, limits: Limits
) -> tuple[list[Antecedent], list[Edit]]:
    """Returns the rules, and the edits that led to them."""
    reasons = [(antecedent, why_unfit(antecedent, cases, limits)) for antecedent in in_force]
    edits = [Edit([antecedent], [], reason) for antecedent, reason in reasons if reason]
    kept = [antecedent for antecedent, reason in reasons if not reason]
    if kept and cases.ledger and cases.ledger.save(fire_any(kept, cases.histories)) <= 0:
        edits, kept = [*edits, Edit(kept, [], _DOES_NOT_PAY)], []
    if not kept:
        reason = "no rule in force was left, and these do best on held-out histories"
        added = [Edit([], fresh.antecedents, reason)] if fresh.antecedents else []
        return fresh.antecedents, edits + added

    antecedents = kept + [antecedent for antecedent in fresh.antecedents if antecedent not in kept]
    comparer = _SetComparer(antecedents, cases, fresh.cost or _find_cost(kept, cases, limits))
    start = frozenset(range(len(kept)))
    offered = frozenset(map(antecedents.index, fresh.antecedents))
    steps = comparer.improve(start, offered, limits.alerts.most_rules)
    if not limits.meets_goal(*cases.count_alarms([antecedents[n] for n in steps[-1]])):
        replaced = comparer.describe(start, offered)._replace(reason=MISSES_THE_AIM)
        return fresh.antecedents, [*edits, replaced]
    edits += [comparer.describe(*pair) for pair in pairwise(steps)]
    revised = [antecedents[number] for number in sorted(steps[-1])]
    return sorted(revised, key=lambda antecedent: rank_antecedent(antecedent, cases)), edits


def _find_cost(antecedents: list[Antecedent], cases: Cases, limits: Limits) -> float:
    hits, false_alarms = cases.count_alarms(antecedents)
    positives, healthy = cases.count(cases.positive), cases.count(~cases.positive)
    price = limits.objective.price(hits, hits + false_alarms, positives)
    return max(price, limits.objective.least_price(positives / (positives + healthy)))


_Set = frozenset[int]


class _SetComparer:
    """Compares sets of the same antecedents, on the histories where any of them fires."""

    def __init__(self, antecedents: list[Antecedent], cases: Cases, cost: float) -> None:
        fired = [np.flatnonzero(fire_bounds(own, cases.histories)) for own in antecedents]
        rows = np.unique(np.concatenate(fired))
        self._antecedents = antecedents
        self._fired = np.array([np.isin(rows, own) for own in fired])
        self._positive, self._weight, self._cost = cases.positive[rows], cases.weigh(rows), cost
        self._group = np.unique(cases.group[rows], return_inverse=True)[1]
        self._least_gain = _LEAST_GAIN * cases.count(cases.positive)
        self._luck = _LUCK_PER_BOUND * cases.run_length
        self._ledger = cases.ledger and cases.ledger.take(rows)
        self._hits_per_catch = cases.run_length if cases.ledger and cases.ledger.horizon else 1

    def improve(self, start: _Set, offered: _Set, most: int) -> list[_Set]:
        """Take the best single edit while one is clear; then the whole offer, if it still leads."""
        steps = [start]
        while True:
            now = steps[-1]
            tried = [s for s in self._list_edits(now, offered) if len(s) <= most and s not in steps]
            gains = [(self._measure_gain(now, after), sorted(after)) for after in tried]
            gain, best = max(gains, default=(0, []))
            if gain <= 0:
                break
            steps.append(frozenset(best))
        if self._measure_gain(steps[-1], offered) > 0:
            return [start, offered]
        return steps

    def describe(self, before: _Set, after: _Set) -> Edit:
        (old_hits, old_false), (hits, false) = (
            [count_weighted(fired & own, self._weight) for own in (self._positive, ~self._positive)]
            for fired in map(self._fire, (before, after))
        )
        saved = ""
        if ledger := self._ledger:
            more = ledger.save(self._fire(after)) - ledger.save(self._fire(before))
            saved = f", and the cost falls by {amount_text(more)}"
        return Edit(
            [self._antecedents[number] for number in sorted(before - after)],
            [self._antecedents[number] for number in sorted(after - before)],
            f"on the stored histories, right alarms go from {old_hits:,} to {hits:,} and false "
            f"ones from {old_false:,} to {false:,}{saved}, which is more than noise",
        )

    def _list_edits(self, now: _Set, offered: _Set) -> list[_Set]:
        """Drop a rule; add one; or put one in the place of the rule that is most like it."""
        edits = [now - {number} for number in sorted(now)]
        for new in sorted(offered - now):
            edits.append(now | {new})
            if now:
                fired = self._fired[new]
                likeness = {
                    old: (self._fired[old] & fired).sum() / (self._fired[old] | fired).sum()
                    for old in sorted(now)
                }
                edits.append(now - {max(likeness, key=likeness.__getitem__)} | {new})
        return edits

    def _measure_gain(self, before: _Set, after: _Set) -> float:
        """What a change gains, or 0 unless that is clear across whole groups."""
        gains = np.bincount(self._group, self._list_worth(after) - self._list_worth(before))
        more_bounds = self._count_bounds(after) - self._count_bounds(before)
        gain = float(gains.sum()) - self._luck * max(more_bounds, 0)
        is_clear = gain > max(_DEVIATIONS * math.sqrt((gains**2).sum()), self._least_gain)
        # Of two changes that gain as much, the one that leaves fewer bounds is better.
        return gain - 1e-6 * more_bounds if is_clear else 0.0

    def _list_worth(self, chosen: _Set) -> Floats:
        """What a set gains on each history, in hits."""
        if ledger := self._ledger:
            catches = ledger.list_savings(self._fire(chosen)) / ledger.costs.failure
            return catches * self._hits_per_catch
        return self._fire(chosen) * (self._positive - self._cost) * self._weight

    def _count_bounds(self, chosen: _Set) -> int:
        return sum(len(self._antecedents[number]) for number in chosen)

    def _fire(self, chosen: _Set) -> Flags:
        fired: Flags = np.logical_or.reduce(self._fired[sorted(chosen)])
        return fired
