"""What a remine yields: all rules, and an alert set for each target."""

from dataclasses import dataclass
from typing import Any, Self

import msgspec
import numpy as np

from qarma.core.base.packing import Format
from qarma.core.histories.options import DataOptions
from qarma.core.rules.arrays import PackedRules, RuleArrays
from qarma.core.rules.rendering import Renderer

_LISTED_CHANGES = 100


@dataclass(frozen=True, eq=False)
class AlertSet:
    target: str  # as alerts name it
    number: int  # index into the options' targets
    rules: RuleArrays
    since: list[float]  # per rule: when it entered the alert set
    positives: int
    histories: int  # those whose outcome was known
    message: str | None = None  # why there are no rules, or why these are not new


class Changes(msgspec.Struct):
    """Since the rule set before: how many rules came and went, and the best of them as JSON."""

    added: int = 0
    removed: int = 0
    added_rules: list[dict[str, Any]] = []
    removed_rules: list[dict[str, Any]] = []


class Summary(msgspec.Struct):
    version: int = 0
    published: float = 0.0
    histories: int = 0
    events: int = 0  # those taken in when the snapshot began
    request: int = -1  # the last request for a remine that this one answers
    settings: str = ""  # a digest of the options that shaped the rules
    options: dict[str, str | list[str]] = {}
    notices: list[str] = []
    changes: Changes = msgspec.field(default_factory=Changes)


class _PackedSet(msgspec.Struct):
    target: str
    number: int
    rules: PackedRules
    since: list[float]
    positives: int
    histories: int
    message: str | None


class _Packed(msgspec.Struct):
    summary: Summary
    rules: PackedRules
    alert_sets: list[_PackedSet]


_FORMAT = Format("published rule set", b"M", 1, _Packed)


@dataclass(frozen=True, eq=False)
class Model:
    summary: Summary
    rules: RuleArrays
    alert_sets: list[AlertSet]

    @classmethod
    def blank(cls) -> Self:
        """Version 0: before the first remine."""
        return cls(Summary(), RuleArrays.concat([]), [])

    @property
    def options(self) -> DataOptions:
        """The options with which to label histories for these rules."""
        return DataOptions.of(**self.summary.options)

    def pack(self) -> bytes:
        sets = [
            _PackedSet(
                s.target, s.number, s.rules.packed(), s.since, s.positives, s.histories, s.message
            )
            for s in self.alert_sets
        ]
        return _FORMAT.pack(_Packed(self.summary, self.rules.packed(), sets))

    @classmethod
    def unpack(cls, packed: bytes) -> Self:
        body = _FORMAT.unpack(packed)
        targets = len(DataOptions.of(**body.summary.options).target)
        sets = []
        for stored in body.alert_sets:
            rules = RuleArrays.unpacked(stored.rules, _FORMAT, targets)
            sound = len(stored.since) == len(rules) and 0 <= stored.number < targets
            _FORMAT.require(sound, "an alert set does not add up")
            sets.append(
                AlertSet(stored.target, stored.number, rules, *msgspec.structs.astuple(stored)[3:])
            )
        return cls(body.summary, RuleArrays.unpacked(body.rules, _FORMAT, targets), sets)


def find_changes(before: RuleArrays, after: RuleArrays) -> Changes:
    def list_missing(rules: RuleArrays, others: RuleArrays) -> tuple[int, list[dict[str, object]]]:
        missing = np.flatnonzero(~np.isin(rules.ids, others.ids))
        best = missing[
            np.argsort(-rules.measure("confidence")[missing], kind="stable")[:_LISTED_CHANGES]
        ]
        return len(missing), Renderer(rules.take(best)).objects()

    (added, added_rules), (removed, removed_rules) = (
        list_missing(after, before),
        list_missing(before, after),
    )
    return Changes(added, removed, added_rules, removed_rules)
