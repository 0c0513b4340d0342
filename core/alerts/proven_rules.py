"""Keeps the rules whose failures have expired: a quiet time is no evidence against a rule."""

from dataclasses import replace

import numpy as np

from qarma.core.alerts.model import AlertChange, AlertSet, Proof
from qarma.core.alerts.population import Population, meets_goal
from qarma.core.alerts.selection.bounds import list_antecedents
from qarma.core.alerts.selection.limits import Limits
from qarma.core.rules.arrays import RuleArrays
from qarma.core.rules.rendered import RuleName

_LEAST_EVIDENCE = 2  # failures, and entities: what the choice of rules asks for
# A rule goes when it raises twice the false alarms of its best time, and beyond that half as many
# as it had hits. So one fault that was mended in time, and looks like a false alarm, is forgiven.
_MORE_FALSE, _FORGIVEN = 2.0, 0.5


def list_proofs(alert_set: AlertSet) -> dict[int, Proof]:
    """By id: each rule's counts at the time when it had the most hits."""
    rules, proofs = alert_set.rules, {}
    for number, rule_id in enumerate(rules.ids.tolist()):
        _, positives, total, _ = rules.consequents[rules.consequent[number]]
        hits, fired = int(rules.count[number]), int(rules.antecedent_count[number])
        own = Proof(hits, fired - hits, total - positives)
        proofs[rule_id] = max(own, alert_set.proofs.get(rule_id, own), key=lambda p: p.hits)
    return proofs


def count_again(rules: RuleArrays, population: Population) -> RuleArrays:
    """With current counts. A rule that no stored failure bears out keeps those that it had."""
    counted = population.count(list_antecedents(rules))
    if counted.count.all():
        return counted
    sources = [counted if hits else rules for hits in counted.count]
    return RuleArrays.concat([own.take(np.array([n])) for n, own in enumerate(sources)])


def restore_proven(
    new: AlertSet, old: AlertSet, population: Population, limits: Limits
) -> AlertSet:
    """Put back the rules that the new set lacks only because their failures are gone."""
    proofs, (_, positives, known, _) = list_proofs(old), population.consequent
    lacking = old.rules.without(new.rules)
    if not len(lacking):
        return new
    counted = population.count(list_antecedents(lacking))
    evidence = population.count_evidence(lacking)
    successors = [antecedent.keys() for antecedent in list_antecedents(new.rules)]
    rules, lost_hits = new.rules, 0.0
    for number, antecedent in enumerate(list_antecedents(lacking)):
        proof, hits = proofs[int(lacking.ids[number])], int(counted.count[number])
        scale = (known - positives) / max(proof.healthy, 1)
        is_thin = 2 * hits <= proof.hits or min(evidence[number]) < _LEAST_EVIDENCE
        allowed = _MORE_FALSE * proof.false_alarms * scale + _FORGIVEN * proof.hits * max(scale, 1)
        is_refuted = counted.antecedent_count[number] - hits > allowed
        has_room = antecedent.keys() not in successors and len(rules) < limits.alerts.most_rules
        if hits >= proof.hits or not is_thin or is_refuted or not has_room:
            continue
        more = RuleArrays.concat([rules, count_again(lacking.take(np.array([number])), population)])
        lost = lost_hits + max(proof.hits * scale - hits, 0)
        # The aim still decides, with the rule's hits as they were.
        if meets_goal(more, population, limits, lost):
            rules, lost_hits = more, lost
    if not (restored := len(rules) - len(new.rules)):
        return new
    message = (
        f"{restored} alert rule(s) for {old.target} stay on their earlier record, since the "
        "failures that bore them out are no longer stored"
    )
    changes = drop_mentions(new.changes, set(rules.without(new.rules).hex_ids))
    return replace(new, target=old.target, rules=rules, message=message, changes=changes)


def drop_mentions(changes: list[AlertChange], ids: set[str]) -> list[AlertChange]:
    def keep(rules: list[RuleName]) -> list[RuleName]:
        return [rule for rule in rules if rule.id not in ids]

    left = [AlertChange(keep(c.removed), keep(c.added), c.reason) for c in changes]
    return [change for change in left if change.removed or change.added]
