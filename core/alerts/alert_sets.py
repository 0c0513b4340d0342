"""Settles each target's alert set: a new one, none yet, or the one that is in force."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qarma.core.alerts.fingerprints import TrainingFingerprint
from qarma.core.alerts.model import AlertChange, AlertSet
from qarma.core.alerts.objectives import LeastCost, Objective
from qarma.core.alerts.population import Drawn, Population, meets_goal, open_ledger
from qarma.core.alerts.proven_rules import count_again, list_proofs, restore_proven
from qarma.core.alerts.refuted_rules import drop_refuted
from qarma.core.alerts.risk.model import RiskModel
from qarma.core.alerts.scoring.single_threshold import choose_threshold
from qarma.core.alerts.selection.bounds import list_antecedents
from qarma.core.alerts.selection.limits import Limits
from qarma.core.alerts.selection.selecting import Selected, select_rules
from qarma.core.alerts.warnings.identifiers import find_identifiers
from qarma.core.alerts.warnings.leaks import detect_leaks
from qarma.core.alerts.warnings.messages import drop_repeats
from qarma.core.alerts.warnings.stops import warn_of_stops
from qarma.core.base.arrays import Flags, Floats, count_weighted
from qarma.core.base.option_sets import Duration
from qarma.core.base.progress import stage
from qarma.core.histories.grouping import find_first_arrivals
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.outcomes import why_not_rare, why_unseen
from qarma.core.histories.table import Histories
from qarma.core.rules.arrays import RuleArrays
from qarma.core.rules.firing import Firer, list_columns
from qarma.core.rules.wording import amount_text

LEAST_POSITIVES = 5  # one for each fold
_LEAST_FAILURES = 2  # with a horizon, where one failure makes many positives
_FEW_FAILURES = 5  # fewer give a rule only if they are very clear
_TOO_COMMON = 0.9  # a target that holds for this share of the histories gets no alerts
_RECENT_SHARE = 0.3  # of the known outcomes: those on which a new set meets the one in force
# Both must be passed before a set is refused: revision has found it better on all outcomes.
_CLEARLY_WORSE_SCORE, _CLEARLY_WORSE_Z = 0.1, 2.0
_DATED = (
    "the alert rules for {} leave out {!r}, which moves with the calendar and did not help on "
    "later histories"
)


class Previous(NamedTuple):
    """What the last remine left of one target."""

    alert_set: AlertSet | None = None
    may_keep: bool = False  # the settings are the same, so the set is revised and not replaced
    may_restore: bool = False  # its rules mean the same, so those whose failures have expired stay
    fingerprint: TrainingFingerprint | None = None
    is_corrected: bool = False  # the record was, which is why the set is not kept


def settle_alert_set(
    population: Population, mined: RuleArrays, limits: Limits, previous: Previous, now: float
) -> tuple[AlertSet, list[str]]:
    """Also returns notices of what was left out."""
    old, may_keep, may_restore = previous[:3]
    # A set without evidence is of format version 1, and may have learned machines by heart.
    start = old if old and may_keep and old.evidence is not None else None
    with stage(0.88):
        new, dated = _choose_alert_set(population, mined, limits, start)
    if not new.changes:
        new = replace(new, changes=_explain_fresh_start(new, previous))
    if old and may_keep:
        new = _keep_if_better(new, old, population, limits)
    if old and may_restore:
        new = restore_proven(new, old, population, limits)
    new = drop_refuted(new, old, population)
    ids, proofs = new.rules.ids.tolist(), list_proofs(old) if old and may_restore else {}
    since = dict(zip(old.rules.ids.tolist(), old.since, strict=True)) if old else {}
    new = replace(
        new,
        since=[since.get(rule_id, now) for rule_id in ids],
        proofs={rule_id: proofs[rule_id] for rule_id in ids if rule_id in proofs},
    )
    used = {column.item for column in list_columns(new.rules)}
    notices = [_DATED.format(new.target, item) for item in dated if item not in used]
    return _add_findings(new, old if may_keep else None, population, limits.objective, now), notices


def _add_findings(
    new: AlertSet, old: AlertSet | None, population: Population, objective: Objective, now: float
) -> AlertSet:
    """Add what the histories say of the settled rules: evidence, risks, a baseline and warnings."""
    histories, outcomes = drawn = population.draw(list_antecedents(new.rules))
    options, derived = population.outline.options, population.outline.derived
    with stage(0.5):
        threshold, in_force_since, risk = None, now, _fit_risk(new.rules, drawn, options)
    # Rules that stay keep their baseline, so both are scored on histories that neither has seen.
    if old and len(old.rules) and set(old.rules.ids.tolist()) == set(new.rules.ids.tolist()):
        threshold, in_force_since = old.threshold, old.in_force_since
        # Most of its failures have expired, and the rest would make the rules look harmless.
        if old.risk and (not risk or 2 * risk.failures <= old.risk.failures):
            risk = old.risk
    raw = histories.select(lambda column: column.item not in derived) if derived else histories
    with stage(0.3):
        leaks = [leak.warn() for leak in detect_leaks(raw, [outcomes], options)]
    stops = warn_of_stops(new.rules, histories, raw, outcomes, options)
    if threshold is None:
        ledger = open_ledger(drawn, population, objective)
        threshold = choose_threshold(histories, outcomes, options, objective, ledger)
    return replace(
        new,
        evidence=population.count_evidence(new.rules),
        threshold=threshold,
        warnings=drop_repeats(stops + leaks + find_identifiers(new.rules, raw, derived)),
        in_force_since=in_force_since,
        risk=risk,
    )


def _fit_risk(rules: RuleArrays, drawn: Drawn, options: HistoryOptions) -> RiskModel | None:
    if not (len(rules) and drawn.outcomes.positive.any()):
        return None
    from qarma.core.alerts.risk.fitting import fit_risk  # scipy loads slowly

    return fit_risk(rules, drawn, options)


def _choose_alert_set(
    population: Population, mined: RuleArrays, limits: Limits, start: AlertSet | None
) -> tuple[AlertSet, Sequence[str]]:
    target, options = population.target, population.outline.options
    _, positives, known, number = population.consequent
    rules, changes, dated = Selected(RuleArrays.concat([]), [], ())
    message = why_unseen(population.outline.histories, target, options)
    message = message or _why_too_few(population, options.horizon)
    if message is None and positives < _TOO_COMMON * known:
        in_force = start.rules if start else rules
        rules, changes, dated = select_rules(population, mined, limits, in_force)
        if not len(rules) and options.horizon and population.failures < _FEW_FAILURES:
            message = f"{population.failures} failures are too few to find a rule for {target}"
        elif not len(rules) and isinstance(costs := limits.objective, LeastCost):
            message = _explain_no_saving(str(target), costs)
        elif not len(rules):
            message = f"no rule predicts {target} well enough to alert; {limits.advice}"
    message = why_not_rare(*population.draw(), options) or message
    return AlertSet(
        str(target), number, rules, [], positives, known, message, changes=changes
    ), dated


def _explain_no_saving(target: str, costs: LeastCost) -> str:
    why = "on histories that they had not seen, no rules both beat chance and saved money"
    return (
        f"alerts for {target} do not pay when a failure costs {amount_text(costs.failure)} and a "
        f"visit {amount_text(costs.visit)}: "
        + (why if costs.failure > costs.visit else "even a visit that prevents one saves nothing")
    )


def _explain_fresh_start(new: AlertSet, previous: Previous) -> list[AlertChange]:
    before = previous.alert_set.rules if previous.alert_set else RuleArrays.concat([])
    if not len(new.rules):
        reason = new.message or ""
    elif not len(before):
        reason = "these are the first rules that do well on held-out histories"
    elif previous.may_keep:
        reason = "the rules in force were chosen by an earlier release, without held-out histories"
    else:
        reason = "the record was corrected" if previous.is_corrected else "the settings changed"
    change = AlertChange.between(before, new.rules, reason)
    return [change] if change.added or change.removed else []


def _why_too_few(population: Population, horizon: Duration | None) -> str | None:
    positives, failures = population.consequent.histories, population.failures
    if horizon and failures < _LEAST_FAILURES:
        return (
            f"waiting for {_LEAST_FAILURES} failures ({population.target}) to learn from; "
            f"seen {failures}"
        )
    if positives < LEAST_POSITIVES:
        what = f"within {horizon} before" if horizon else "with"
        return (
            f"waiting for {LEAST_POSITIVES} histories {what} a failure ({population.target}); seen "
            f"{positives}"
        )
    return None


def _keep_if_better(
    new: AlertSet, old: AlertSet, population: Population, limits: Limits
) -> AlertSet:
    """Keep the current set if the new one does clearly worse on the latest known outcomes.

    A set that misses the user's aim is not kept, whatever its score.
    """
    if not (population.consequent.histories and meets_goal(old.rules, population, limits)):
        return new
    drawn = population.draw(list_antecedents(new.rules) + list_antecedents(old.rules))
    histories, outcomes = drawn
    weight = np.ones(len(histories)) if outcomes.weight is None else outcomes.weight
    recent = _find_recent(histories, outcomes.known, weight)
    sample, positive, weight = histories.take(recent), outcomes.positive[recent], weight[recent]
    fired = [Firer(s.rules, limits.alerts.generalize).any_fired(sample) for s in (new, old)]
    objective, positives = limits.objective, count_weighted(positive, weight)
    counts = [[count_weighted(own, weight) for own in (f & positive, f)] for f in fired]
    new_score, old_score = (objective.score(hits, max(n, 1), positives) for hits, n in counts)
    new_right, old_right = (firing == positive for firing in fired)
    losses = weight * (old_right * 1 - new_right)
    if ledger := open_ledger(drawn, population, objective):
        ledger = ledger.take(np.flatnonzero(recent[outcomes.known]))
        savings, most = list(map(ledger.list_savings, fired)), ledger.save(positive) or math.inf
        new_score, old_score = (float(own.sum() / most) for own in savings)
        losses = np.bincount(ledger.entity, savings[1] - savings[0])
    # McNemar's test, on the histories or entities where the two sets disagree.
    is_chance = losses.sum() <= _CLEARLY_WORSE_Z * math.sqrt(losses @ losses)
    if new_score > old_score - _CLEARLY_WORSE_SCORE or is_chance:
        return new
    hits, alarms = counts[1]
    if not objective.allows(hits, alarms - hits, limits.total - limits.positives):
        return new
    message = (
        f"kept the previous alert set for {new.target}: on the latest {weight.sum():,.0f} "
        f"outcomes its {objective.name} is {old_score:.2f}, and the new set's only {new_score:.2f}"
    )
    return replace(new, rules=count_again(old.rules, population), message=message, changes=[])


def _find_recent(histories: Histories, known: Flags, weight: Floats) -> Flags:
    arrived = find_first_arrivals(histories)
    order = np.lexsort((histories.keys.position, arrived, np.nan_to_num(histories.keys.time)))
    order = order[known[order]]
    recent = np.zeros(len(histories), np.bool_)
    before = np.cumsum(weight[order])
    recent[order[before > int(weight[order].sum() * (1 - _RECENT_SHARE))]] = True
    return recent
