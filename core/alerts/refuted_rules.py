"""Drops the rules whose alerts are all answered as false now, however good their past was."""

from dataclasses import replace

import numpy as np

from qarma.core.alerts.model import AlertChange, AlertSet
from qarma.core.alerts.population import Population
from qarma.core.alerts.proven_rules import drop_mentions
from qarma.core.alerts.selection.bounds import list_antecedents
from qarma.core.base.arrays import Flags, sort_rows
from qarma.core.histories.notes import Verdict, has_verdicts
from qarma.core.histories.outcomes import read_verdicts
from qarma.core.histories.table import Keys
from qarma.core.rules.arrays import RuleArrays
from qarma.core.rules.firing import Firer

_LEAST_ANSWERS = 5  # fewer may all come from one broken sensor
_CHANCE = 0.001  # a service asks this of every rule at every remine


def drop_refuted(new: AlertSet, old: AlertSet | None, population: Population) -> AlertSet:
    """Such a rule stays out, and so do its like, until it would have caught a failure again."""
    if not (is_refuted := find_refuted(new.rules, population)).any():
        return new
    dropped, rules = (new.rules.take(np.flatnonzero(own)) for own in (is_refuted, ~is_refuted))
    reason = "all its latest alerts were answered as false alarms, which is more than chance"
    before = old.rules if old else RuleArrays.concat([])
    changes = [*new.changes, AlertChange.between(before, before.without(dropped), reason)]
    never_in_force = set(dropped.without(before).hex_ids)
    message = None if len(rules) else f"no rule is left for {new.target}: {reason}"
    changes = drop_mentions(changes, never_in_force)
    return replace(new, rules=rules, changes=changes, message=message or new.message)


def find_refuted(rules: RuleArrays, population: Population) -> Flags:
    # A draw takes long among many histories, and the outline tells if there are answers.
    if not (len(rules) and has_verdicts(population.outline.histories)):
        return np.zeros(len(rules), np.bool_)
    histories, outcomes = population.draw(list_antecedents(rules))
    options = population.outline.options
    is_false = read_verdicts(histories, outcomes.target, options) == Verdict.HEALTHY
    is_usable = outcomes.known & ~np.isnan(histories.keys.time)
    facts = histories.keys, outcomes.positive, is_false, options.horizon or 0
    return np.array([_has_turned(own & is_usable, *facts) for own in Firer(rules).fired(histories)])


def _has_turned(fired: Flags, keys: Keys, positive: Flags, is_false: Flags, gap: float) -> bool:
    """Whether the false answers since its last right firing are too many for its record.

    Firings within the `gap` of each other count once.
    """
    rows = np.flatnonzero(fired)
    if not len(rows := rows[sort_rows(keys.entity[rows], keys.time[rows])]):
        return False
    entity, time = keys.entity[rows], keys.time[rows]
    starts = np.flatnonzero(np.append(True, (np.diff(entity) != 0) | (np.diff(time) > gap)))
    is_right, is_answered = (np.logical_or.reduceat(f[rows], starts) for f in (positive, is_false))
    last_right = time[positive[rows]].max(initial=-np.inf)
    answers = int((is_answered & (time[starts] > last_right)).sum())
    # The chance that so many come last, if right and wrong ones came in any order.
    steps = np.arange(answers)
    chance = np.prod(((~is_right).sum() - steps) / (len(starts) - steps))
    return answers >= _LEAST_ANSWERS and bool(chance < _CHANCE)
