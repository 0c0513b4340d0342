"""What a decision about the rules would change, found by trying it on a copy of the state."""

from typing import NamedTuple

from qarma.core.governance.effective_rules import EffectiveRules
from qarma.core.governance.kept_sets import KeptRule, KeptSet


class Change(NamedTuple):
    before: dict[str, KeptRule]  # by id
    after: dict[str, KeptRule]

    @property
    def added(self) -> list[KeptRule]:
        return [rule for rule_id, rule in self.after.items() if rule_id not in self.before]

    @property
    def removed(self) -> list[KeptRule]:
        return [rule for rule_id, rule in self.before.items() if rule_id not in self.after]


class Effects(NamedTuple):
    alerting: Change
    candidate: Change | None  # if one waits now
    ends_candidate: bool
    brings_candidate: bool
    unguarded: list[str]  # the targets that lose their last rule


def compare_rules(before: EffectiveRules, after: EffectiveRules) -> Effects:
    old, new = before.candidate, after.candidate
    # A candidate ends when it no longer differs from the rules in force.
    proposed = KeptSet.of(new.model) if new else after.kept
    return Effects(
        _compare(before.kept, after.kept),
        _compare(KeptSet.of(old.model), proposed) if old else None,
        bool(old and not new),
        bool(new and not old),
        [target.name for target in before.kept.targets if not after.kept.find_target(target.asked)],
    )


def _compare(before: KeptSet, after: KeptSet) -> Change:
    return Change(*({rule.id: rule for _, rule in kept.list_rules()} for kept in (before, after)))
