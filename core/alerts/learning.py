"""A whole remine: mine the rules, and settle each target's alert set. The backtest runs it too."""

import math
from dataclasses import fields, replace
from hashlib import blake2b

import numpy as np

from qarma.core.alerts.model import AlertSet, Changes, Model, Summary
from qarma.core.alerts.scores import Scores
from qarma.core.alerts.selection import select
from qarma.core.base.arrays import Flags
from qarma.core.histories.grouping import first_arrivals
from qarma.core.histories.outcomes import Outcomes, alert_target, outcomes, why_not_rare, why_unseen
from qarma.core.histories.table import Histories
from qarma.core.mining.miner import Progress, mine_histories
from qarma.core.options import Options
from qarma.core.rules.arrays import RuleArrays
from qarma.core.rules.firing import Firer
from qarma.core.rules.rendering import Renderer

LEAST_POSITIVES = 5
_LEAST_FAILURES = 2  # with a horizon, where one failure makes many positives
_TOO_COMMON = 0.9
_RECENT_SHARE = 0.3
_CLEARLY_WORSE_F1, _CLEARLY_WORSE_Z = 0.1, 2.0
_LISTED_CHANGES = 100
_SHAPE_NO_RULE = {"workers", "scheduler", "max_rules", "max_memory", "max_time"}
_SHAPE_NO_RULE |= {"open_after", "clear_after"}


def settings_digest(options: Options) -> str:
    names = [spec.name for spec in fields(options) if spec.name not in _SHAPE_NO_RULE]
    # Only what differs from the defaults, so that a new option does not change it.
    given = [
        (n, getattr(options, n)) for n in names if getattr(options, n) != getattr(Options(), n)
    ]
    return blake2b(repr(given).encode(), digest_size=8).hexdigest()


def learn(
    histories: Histories,
    options: Options,
    previous: Model | None = None,
    progress: Progress | None = None,
    now: float = 0.0,
) -> Model:
    previous, digest = previous or Model.blank(), settings_digest(options)
    share = 0.7 if options.target else 1.0
    mined = mine_histories(histories, options, progress and (lambda done: progress(done * share)))
    current = {each.target: each for each in previous.alert_sets}
    alert_sets = []
    for number, target in enumerate(options.target):
        aim = outcomes(histories, alert_target(histories, target, options), options)
        new = _alert_set(mined.rules, number, histories, aim, options, now)
        if old := current.get(new.target):
            since = dict(zip(old.rules.ids.tolist(), old.since, strict=True))
            new = replace(new, since=[since.get(each, now) for each in new.rules.ids.tolist()])
            # New settings are the user's will, even where they score worse.
            if digest == previous.summary.settings:
                new = _the_better(new, old, histories, aim, options)
        alert_sets.append(new)
    summary = Summary(
        version=previous.summary.version + 1,
        published=now,
        histories=len(histories),
        settings=digest,
        options=options.of_histories(),
        notices=mined.notices,
        changes=_changes(previous.rules, mined.rules),
    )
    return Model(summary, mined.rules, alert_sets)


def _alert_set(
    mined: RuleArrays,
    number: int,
    histories: Histories,
    aim: Outcomes,
    options: Options,
    now: float,
) -> AlertSet:
    positives, known = int(aim.positive.sum()), int(aim.known.sum())
    rules = mined.take(np.arange(0)).compacted()
    message = why_unseen(histories, aim.target, options) or _too_few(aim, options)
    if message is None and positives < _TOO_COMMON * known:
        candidates = mined.take(np.flatnonzero(mined.implying(number, aim.consequent)))
        rules = select(candidates, histories.take(aim.known), aim.positive[aim.known], options)
        if not len(rules):
            is_asked = options.precision is not None or options.false_alarm_rate is not None
            fix = (
                "relax --precision or --false-alarm-rate" if is_asked and len(candidates) else None
            )
            message = f"no rule predicts {aim.target} well enough to alert; " + (
                fix or "lower --confidence or --support, or add fields that tell more"
            )
    message = why_not_rare(histories, aim.target, options) or message
    return AlertSet(str(aim.target), number, rules, [now] * len(rules), positives, known, message)


def _too_few(aim: Outcomes, options: Options) -> str | None:
    positives, failures = int(aim.positive.sum()), len(aim.occurrences[0])
    if options.horizon and failures < _LEAST_FAILURES:
        return (
            f"waiting for {_LEAST_FAILURES} failures ({aim.target}) to learn from; seen {failures}"
        )
    if positives < LEAST_POSITIVES:
        what = f"within {options.horizon} before" if options.horizon else "with"
        return (
            f"waiting for {LEAST_POSITIVES} histories {what} a failure ({aim.target}); seen "
            f"{positives}"
        )
    return None


def _the_better(
    new: AlertSet, old: AlertSet, histories: Histories, aim: Outcomes, options: Options
) -> AlertSet:
    """Keep the current set if the new one does clearly worse on the latest known outcomes."""
    recent = _recent(histories, aim.known)
    sample, positive = histories.take(recent), aim.positive[recent]
    fired = [Firer(s.rules, options.generalize).any_fired(sample) for s in (new, old)]
    new_f1, old_f1 = (Scores.of(each, positive).f1 for each in fired)
    new_right, old_right = (each == positive for each in fired)
    lost, won = int((old_right & ~new_right).sum()), int((new_right & ~old_right).sum())
    # McNemar's test, on the histories where the two sets disagree.
    if new_f1 > old_f1 - _CLEARLY_WORSE_F1 or lost - won <= _CLEARLY_WORSE_Z * math.sqrt(
        lost + won
    ):
        return new
    message = (
        f"kept the previous alert set for {new.target}: on the latest {len(sample):,} outcomes its "
        f"F1 is {old_f1:.2f}, and the new set's only {new_f1:.2f}"
    )
    return replace(new, rules=old.rules, since=old.since, message=message)


def _recent(histories: Histories, known: Flags) -> Flags:
    arrived = first_arrivals(histories)
    order = np.lexsort((histories.keys.position, arrived, np.nan_to_num(histories.keys.time)))
    order = order[known[order]]
    recent = np.zeros(len(histories), np.bool_)
    recent[order[int(len(order) * (1 - _RECENT_SHARE)) :]] = True
    return recent


def _changes(before: RuleArrays, after: RuleArrays) -> Changes:
    def only_in(rules: RuleArrays, others: RuleArrays) -> tuple[int, list[dict[str, object]]]:
        own = np.flatnonzero(~np.isin(rules.ids, others.ids))
        best = own[np.argsort(-rules.measure("confidence")[own], kind="stable")[:_LISTED_CHANGES]]
        return len(own), Renderer(rules.take(best)).objects()

    (added, added_rules), (removed, removed_rules) = only_in(after, before), only_in(before, after)
    return Changes(added, removed, added_rules, removed_rules)
