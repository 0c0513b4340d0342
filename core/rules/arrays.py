"""Rules held as arrays, with their measures and their saved form."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import msgspec
import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints, Words, compact, offsets, spans
from qarma.core.base.packing import Format, raw
from qarma.core.histories.targets import UNUSUAL
from qarma.core.rules.conditions import Condition

MEASURES = ("support", "confidence", "lift", "conviction", "leverage")


class Consequent(NamedTuple):
    condition: Condition
    histories: int  # those that meet it
    total: int  # those that were mined: each target has its own
    target: int  # index into the options' targets, or -1


class PackedRules(msgspec.Struct):
    conditions: list[Condition]
    beyond: bytes
    consequents: list[Consequent]
    lengths: bytes
    terms: bytes
    consequent: bytes
    count: bytes
    antecedent_count: bytes


@dataclass(frozen=True, eq=False)
class RuleArrays:
    """Rule `r` has the conditions that `terms[starts[r]:starts[r + 1]]` index."""

    conditions: list[Condition]
    beyond: Floats  # per condition: the mined values just outside its min and its max, or NaN
    consequents: list[Consequent]
    starts: Ints
    terms: Ints
    consequent: Ints
    count: Ints
    antecedent_count: Ints

    def __len__(self) -> int:
        return len(self.count)

    @classmethod
    def of(
        cls, antecedents: list[list[Condition]], beyond: Floats, then: Consequent, counts: Ints
    ) -> Self:
        """Rules with one consequent. `counts` has a row of hits, and one of firings."""
        conditions = [condition for own in antecedents for condition in own]
        return cls(
            conditions,
            beyond,
            [then] if antecedents else [],
            offsets(np.array(list(map(len, antecedents)), np.int64)),
            np.arange(len(conditions), dtype=np.int32),
            np.zeros(len(antecedents), np.int32),
            *counts.astype(np.int32),
        )

    @classmethod
    def concat(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        conditions: list[Condition] = []
        consequents: list[Consequent] = []
        columns: list[tuple[Ints, ...]] = [(np.zeros(0, np.int32),) * 5]
        for part in parts:
            terms, consequent = part.terms + len(conditions), part.consequent + len(consequents)
            columns.append(
                (np.diff(part.starts), terms, consequent, part.count, part.antecedent_count)
            )
            conditions += part.conditions
            consequents += part.consequents
        lengths, *arrays = map(np.concatenate, zip(*columns, strict=True))
        beyond = np.concatenate([np.zeros((0, 2)), *(part.beyond for part in parts)])
        return cls(conditions, beyond, consequents, offsets(lengths), *arrays)

    def take(self, rules: Ints) -> Self:
        """The chosen rules, which share this set's lists of conditions and consequents."""
        lengths = self.starts[rules + 1] - self.starts[rules]
        return replace(
            self,
            starts=offsets(lengths),
            terms=self.terms[spans(self.starts[rules], lengths)],
            consequent=self.consequent[rules],
            count=self.count[rules],
            antecedent_count=self.antecedent_count[rules],
        )

    def compacted(self) -> Self:
        """The same rules, without the conditions and consequents that none of them uses."""
        kept, terms = compact(range(len(self.conditions)), self.terms)
        consequents, consequent = compact(self.consequents, self.consequent)
        return replace(
            self,
            conditions=[self.conditions[index] for index in kept],
            beyond=self.beyond[kept],
            consequents=consequents,
            terms=terms,
            consequent=consequent,
        )

    def antecedent(self, rule: int) -> tuple[Condition, ...]:
        terms = self.terms[self.starts[rule] : self.starts[rule + 1]]
        return tuple(self.conditions[term] for term in terms.tolist())

    def having(self, wanted: Sequence[bool]) -> Flags:
        """The rules with one of the conditions that are flagged."""
        if not len(self):
            return np.zeros(0, np.bool_)
        return np.logical_or.reduceat(np.array(wanted, np.bool_)[self.terms], self.starts[:-1])

    def ending(self, wanted: Sequence[bool]) -> Flags:
        """The rules with one of the consequents that are flagged."""
        return np.array(wanted, np.bool_)[self.consequent]

    def without(self, others: "RuleArrays") -> Self:
        return self.take(np.flatnonzero(~np.isin(self.ids, others.ids)))

    def for_target(self, target: int, implying: Condition | None = None) -> Self:
        """A target's rules; where it has levels, those from the level of `implying` up."""
        least = -math.inf if implying is None or implying.min is None else implying.min
        own = [c.target == target and (c.condition.value or 0) >= least for c in self.consequents]
        return self.take(np.flatnonzero(self.ending(own)))

    def measure(self, name: str) -> Floats:
        """One of `MEASURES`, or a count, for every rule. It is 0 where a rule has no record."""
        if name in ("count", "antecedent_count"):
            return np.asarray(getattr(self, name), np.float64)
        count, fired = self.count.astype(np.float64), self.antecedent_count.astype(np.float64)
        positives = np.array([c.histories for c in self.consequents], np.float64)[self.consequent]
        total = np.array([c.total for c in self.consequents], np.float64)[self.consequent]
        if not (fired.all() and positives.all()):
            return np.nan_to_num(_work_out(name, count, fired, positives, total), posinf=np.inf)
        return _work_out(name, count, fired, positives, total)

    @cached_property
    def ids(self) -> Words:
        """The sum of the digests of each rule's conditions, which their order cannot change."""
        if not len(self):
            return np.zeros(0, np.uint64)
        rules = self if len(self.terms) > len(self.conditions) else self.compacted()
        ifs = np.array([condition.digest(b"if") for condition in rules.conditions], np.uint64)
        thens = np.array([c.condition.digest(b"then") for c in rules.consequents], np.uint64)
        sums: Words = np.add.reduceat(ifs[rules.terms], rules.starts[:-1]) + thens[rules.consequent]
        return sums

    @property
    def hex_ids(self) -> list[str]:
        return [f"{rule_id:016x}" for rule_id in self.ids.tolist()]

    def packed(self) -> PackedRules:
        rules = self.compacted()
        lengths = np.diff(rules.starts)
        arrays = lengths, rules.terms, rules.consequent, rules.count, rules.antecedent_count
        packed = (raw(array, "<i4") for array in arrays)
        return PackedRules(rules.conditions, raw(rules.beyond, "<f8"), rules.consequents, *packed)

    @classmethod
    def unpacked(cls, body: PackedRules, source: Format[Any], targets: int) -> Self:
        """Check every index and count before a kernel can see it."""
        for condition in (*body.conditions, *(stored.condition for stored in body.consequents)):
            source.require(condition.is_sound, "a condition makes no sense")
        for stored in body.consequents:
            least = int(stored.condition != Condition(UNUSUAL.item))  # which has no record
            source.require(
                least <= stored.histories <= stored.total < 2**31, "a count is out of range"
            )
            source.require(-1 <= stored.target < targets, "a rule has an unknown target")
        terms = source.indices(body.terms, len(body.conditions))
        lengths = source.indices(body.lengths, len(terms) + 1)
        source.require(lengths.all() and lengths.sum() == len(terms), "the rules do not add up")
        consequent = source.indices(body.consequent, len(body.consequents), len(lengths))
        count = source.indices(body.count, 2**31, len(lengths))
        fired = source.indices(body.antecedent_count, 2**31, len(lengths))
        has_record = np.array([own.histories > 0 for own in body.consequents], np.bool_)[consequent]
        source.require(
            (count <= fired).all() and fired[has_record].all(), "a count is out of range"
        )
        beyond = source.array(body.beyond, "<f8", 2 * len(body.conditions)).reshape(-1, 2)
        starts = offsets(lengths)
        return cls(
            body.conditions, beyond, body.consequents, starts, terms, consequent, count, fired
        )


def _work_out(name: str, count: Floats, fired: Floats, positives: Floats, total: Floats) -> Floats:
    # Each is one division of whole numbers, so it is the nearest float to the exact value.
    with np.errstate(divide="ignore", invalid="ignore"):
        if name == "support":
            return count / total
        if name == "confidence":
            return count / fired
        if name == "lift":
            return count * total / (fired * positives)
        if name == "leverage":
            return (count * total - fired * positives) / total**2
        conviction = (total - positives) * fired / (total * (fired - count))
    return np.where(count == fired, np.inf, conviction)
