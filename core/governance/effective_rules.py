"""Works out the rules in force and the candidate, from the last remine and the decisions.

A remine knows nothing of decisions. Its result is published as it is, and each worker lays the
decisions over it: first the choice of a set, then the disabled rules, then the pinned ones.
"""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import msgspec

from qarma.core.alerts.model import AlertSet, Model
from qarma.core.alerts.sensors import list_fields
from qarma.core.events.mapped import Column
from qarma.core.events.values import fold
from qarma.core.governance.decision_state import DecisionState
from qarma.core.governance.fit import is_hindered, list_differences
from qarma.core.governance.kept_sets import (
    KeptRule,
    KeptSet,
    KeptTarget,
    find_target,
    join_derivations,
)
from qarma.core.governance.likeness import resembles
from qarma.core.histories.derived.constants import Derivation
from qarma.core.histories.derived.plan import define_items
from qarma.core.histories.options import DataOptions
from qarma.core.histories.targets import spell_target

_NO_APPROVED_SET = "no alert set is approved for {}; `qarma candidate` shows one when it is learned"
_ALL_DISABLED = "every alert rule for {} is disabled, or resembles a disabled one"


class Suppressed(NamedTuple):
    target: str
    rule: KeptRule
    resembles: str  # the id of the disabled rule


class Candidate(NamedTuple):
    kept: KeptSet  # what approval adopts
    model: Model  # what would then be in force


@dataclass(frozen=True, eq=False)
class EffectiveRules:
    model: Model  # the last remine's mined rules, with the alert sets that are in force
    kept: KeptSet  # those alert sets
    unlisted: KeptSet | None = None  # a learned set that is in force, and not yet a decision
    candidate: Candidate | None = None
    suppressed: list[Suppressed] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    hindered: set[str] = field(default_factory=set)  # the ids of rules that cannot fire as made

    def find_needing(self, sensors: Collection[str]) -> dict[str, str]:
        """The rules in force that read any of these: the text of each by its id."""
        if not sensors:
            return {}
        derived = define_items(self.model.options, self.model.derivation)
        lacking = set(map(fold, sensors))
        return {
            rule.id: rule.text
            for _, rule in self.kept.list_rules()
            for name in list_fields((Column(*c[:2]) for c in rule.conditions), derived)
            if fold(name) in lacking
        }


def find_effective_rules(
    learned: Model, decided: DecisionState, options: DataOptions
) -> EffectiveRules:
    """`options` are the service's. After a restart, the last remine may still have had others."""
    offered, version = KeptSet.of(learned), learned.summary.version
    candidate, unlisted, notices = None, None, []
    by_hand = [pinned.kept for pinned in decided.pinned.values()]
    if follows_remines(learned, decided):
        chosen = learned
        unlisted = offered if decided.is_news(offered, version) else None
    else:
        held = decided.current.kept if decided.current else None
        chosen = _restore(held, learned, decided, options)
        by_hand += [held.narrow_to(*each) for each in held.list_rules()] if held else []
        if decided.current and (differences := list_differences(decided.current.kept, options)):
            notices.append(
                f"alert set {decided.current.number} was made with other settings, so approve a "
                f"new one: {'; '.join(differences)}"
            )
        if decided.awaits_approval and offered.targets and not list_differences(offered, options):
            candidate = _make_candidate(offered, chosen, learned, decided)
    model, suppressed = _amend(chosen, decided)
    kept = KeptSet.of(model)
    if candidate and KeptSet.of(candidate.model).id == kept.id and not notices:
        candidate = None
    for pinned in decided.pinned.values():
        if differences := list_differences(pinned.kept, options, in_force=True):
            notices.append(
                f"the pinned rule {pinned.kept.only_rule.text} was made with other settings, and "
                f"may not fire as it did: {'; '.join(differences)}"
            )
    hindered = {each.only_rule.id for each in by_hand if is_hindered(each, options)}
    return EffectiveRules(
        model, kept, unlisted, candidate, suppressed, notices, hindered - decided.disabled.keys()
    )


def follows_remines(learned: Model, decided: DecisionState) -> bool:
    if decided.awaits_approval or not learned.summary.version:
        return False
    current = decided.current
    if current is None or current.source == "learned":
        return True
    if current.source == "deployed" and learned.summary.version <= decided.rules_version:
        return False
    # A young service has too few failures to learn from, and that must not end a chosen set.
    offered = KeptSet.of(learned)
    return all(offered.find_target(target.asked) for target in current.kept.targets)


def choose_start(
    learned: Model, decided: DecisionState, options: DataOptions, digest: str
) -> Model:
    """The model that the next remine is to revise. `digest` stands for the service's settings.

    A candidate goes on from itself, so that it stays put and builds up a record. Without one,
    the remine starts from the set that was chosen, and so proposes only what gains on that.
    """
    current, summary = decided.current, learned.summary
    if current is None or follows_remines(learned, decided):
        return learned
    if list_differences(current.kept, options):
        return learned
    is_later = summary.version > decided.rules_version
    if is_later and summary.settings != digest:
        return learned  # changed settings start afresh
    own = {s.number: s for s in learned.alert_sets if is_later and len(s.rules)}
    held = _restore(current.kept, learned, decided, options)
    sets = [own.get(alert_set.number, alert_set) for alert_set in held.alert_sets]
    if all(s.number in own or not len(s.rules) for s in sets) and is_later:
        return learned
    derivations = [learned.derivation] * bool(own) + [current.kept.derivation]
    summary = msgspec.structs.replace(held.summary, settings=digest)
    return Model(summary, learned.rules, sets, join_derivations(derivations))


def _restore(
    held: KeptSet | None, learned: Model, decided: DecisionState, options: DataOptions
) -> Model:
    """The last remine's model, with a kept set in the place of its own."""
    sets, asked_before = [], learned.options.alert_targets
    by_target = {spell_target(asked_before[s.number]): s for s in learned.alert_sets}
    for number, asked in enumerate(options.alert_targets):
        if target := held and held.find_target(asked):
            kept = target.to_alert_set(number, decided.rule_since, decided.current_since)
            own = by_target.get(spell_target(asked))
            # A remine that ends on the same rules knows their risks from more failures.
            if own and own.risk and set(own.rules.hex_ids) == set(kept.rules.hex_ids):
                kept = replace(kept, risk=own.risk)
            sets.append(kept)
        elif own := by_target.get(spell_target(asked)):
            empty = KeptTarget(own.target, str(asked), [], own.positives, own.histories)
            message = _NO_APPROVED_SET.format(own.target) if len(own.rules) else own.message
            sets.append(replace(empty.to_alert_set(number, {}, 0.0), message=message))
    brought = held.bring_items(options) if held else Derivation()
    derivation = join_derivations([brought, learned.derivation])
    summary = msgspec.structs.replace(learned.summary, options=options.as_text())
    return Model(summary, learned.rules, sets, derivation)


def _make_candidate(
    offered: KeptSet, chosen: Model, learned: Model, decided: DecisionState
) -> Candidate:
    """A target for which the remine has found nothing keeps the rules that it has."""
    options, sets, derivations = chosen.options, [], [learned.derivation]
    times = {s.target: s.in_force_since for s in learned.alert_sets}
    for alert_set in chosen.alert_sets:
        if target := offered.find_target(options.alert_targets[alert_set.number]):
            sets.append(target.to_alert_set(alert_set.number, {}, times[target.name]))
        else:
            sets.append(alert_set)
            derivations.append(chosen.derivation)
    model = Model(chosen.summary, learned.rules, sets, join_derivations(derivations))
    return Candidate(KeptSet.of(model), _amend(model, decided)[0])


def _amend(model: Model, decided: DecisionState) -> tuple[Model, list[Suppressed]]:
    """Take out what is disabled, and put in what is pinned."""
    if not decided.amended:
        return model, []
    options, suppressed = model.options, list[Suppressed]()
    sets = {alert_set.number: alert_set for alert_set in model.alert_sets}
    for pinned in decided.pinned.values():
        target = pinned.kept.targets[0]
        number = find_target(target.asked, options.alert_targets)
        if number is not None and number not in sets:
            sets[number] = KeptTarget(target.name, target.asked, []).to_alert_set(number, {}, 0.0)
    amended = [_amend_set(sets[number], options, decided, suppressed) for number in sorted(sets)]
    brought = [pinned.kept.bring_items(options) for pinned in decided.pinned.values()]
    derivation = join_derivations([model.derivation, *brought])
    return replace(model, alert_sets=amended, derivation=derivation), suppressed


def _amend_set(
    alert_set: AlertSet, options: DataOptions, decided: DecisionState, suppressed: list[Suppressed]
) -> AlertSet:
    target = KeptTarget.of(alert_set, options)
    pins = {i: p for i, p in decided.pinned.items() if p.kept.find_target(target.asked)}
    bans = {i: d for i, d in decided.disabled.items() if d.kept.find_target(target.asked)}
    since = dict(zip((rule.id for rule in target.rules), alert_set.since, strict=True))
    rules = {}
    for rule in target.rules:
        alike = [i for i, d in bans.items() if resembles(rule, d.kept.only_rule, d.spared)]
        if rule.id in pins or not alike:
            rules[rule.id] = rule
        elif rule.id not in bans:
            suppressed.append(Suppressed(target.name, rule, alike[0]))
    for rule_id, pinned in pins.items():
        rules.setdefault(rule_id, pinned.kept.only_rule)
        since[rule_id] = min(since.get(rule_id, pinned.time), pinned.time)
    if rules.keys() == {rule.id for rule in target.rules}:
        return alert_set
    changed = max(alert_set.in_force_since, decided.amended[spell_target(target.asked)])
    target.rules = list(rules.values())
    return replace(
        target.to_alert_set(alert_set.number, since, changed),
        message=alert_set.message if rules else _ALL_DISABLED.format(target.name),
        changes=alert_set.changes,
    )
