"""Rules and rule sets, as Python programs see them."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, overload

import numpy as np
from msgspec import to_builtins

from qarma.core.alerts.saved_sets import SavedSet, Tested
from qarma.core.api.notebooks import html_table
from qarma.core.base.arrays import Ints, offsets
from qarma.core.base.bits import unpack
from qarma.core.base.errors import InputError, suggestion
from qarma.core.events.times import time_json
from qarma.core.events.values import as_name
from qarma.core.histories.derived.constants import Derivation
from qarma.core.histories.derived.deriving import derive_everything
from qarma.core.histories.derived.listing import list_items
from qarma.core.histories.loading import make_histories
from qarma.core.histories.options import DataOptions
from qarma.core.histories.outcomes import label
from qarma.core.histories.table import Histories
from qarma.core.rules.arrays import MEASURES, RuleArrays
from qarma.core.rules.conditions import Condition
from qarma.core.rules.estimates import Estimator, rank, reranked
from qarma.core.rules.firing import Firer
from qarma.core.rules.rendered import RenderedCondition, RenderedRule
from qarma.core.rules.rendering import NUMBERS, Renderer, rule_text
from qarma.core.rules.wording import percent

_SHOWN_IN_NOTEBOOKS = 50  # a table of all mined rules could stall the browser
_RULES_AT_ONCE = 4096  # so that iterating does not make every object first


@dataclass(frozen=True)
class Rule:
    """If all of `antecedent` holds for a history, so does `consequent`, with some confidence."""

    id: str
    antecedent: tuple[Condition, ...]
    consequent: Condition
    count: int
    antecedent_count: int
    support: float
    confidence: float
    lift: float
    conviction: float
    leverage: float

    @property
    def text(self) -> str:
        return rule_text(self.antecedent, self.consequent)

    def __str__(self) -> str:
        return self.text

    def to_json(self) -> dict[str, Any]:
        """The rule as the command line and the HTTP API give it."""
        numbers = [getattr(self, name) for name in NUMBERS]
        *antecedent, then = map(RenderedCondition.of, (*self.antecedent, self.consequent))
        finite: list[Any] = [None if math.isinf(number) else number for number in numbers]
        rendered = RenderedRule(self.id, self.text, antecedent, then, *finite)
        written: dict[str, Any] = to_builtins(rendered)
        return written


@dataclass(frozen=True)
class Firing:
    """A history, and the rules whose antecedents it meets."""

    entity: str
    time: str | float | None
    rules: "RuleSet"


@dataclass(frozen=True)
class Estimate:
    """The largest value that a firing rule gives an item. Both are `None` if no rule applies."""

    item: str
    value: float | None
    rule: Rule | None


class RuleSet(Sequence[Rule]):
    """Mined rules, or an alert set. Get one from `mine`, `backtest` or `RuleSet.load`.

    Methods that take `data` map it with the options that the rules were mined with, and work out
    the derived items from it.
    """

    def __init__(
        self,
        arrays: RuleArrays,
        options: DataOptions,
        notices: Iterable[str] = (),
        derivation: Derivation | None = None,
        tested: Tested | None = None,
    ) -> None:
        self._arrays = arrays
        self._options = options
        self._derivation = derivation or Derivation()
        self._tested = tested
        self.notices = tuple(notices)

    @property
    def derived(self) -> dict[str, str]:
        """The expression of each derived item, by its name in the rules."""
        return {item.name: item.expression for item in list_items(self._options, self._derivation)}

    def __len__(self) -> int:
        return len(self._arrays)

    @overload
    def __getitem__(self, index: int) -> Rule: ...
    @overload
    def __getitem__(self, index: slice) -> "RuleSet": ...
    def __getitem__(self, index: int | slice) -> "Rule | RuleSet":
        chosen = range(len(self))[index]
        if isinstance(chosen, range):
            return self._take(np.arange(chosen.start, chosen.stop, chosen.step))
        return rule_objects(self._arrays.take(np.array([chosen])))[0]

    def __iter__(self) -> Iterator[Rule]:
        for first in range(0, len(self), _RULES_AT_ONCE):
            chosen = np.arange(first, min(first + _RULES_AT_ONCE, len(self)))
            yield from rule_objects(self._arrays.take(chosen))

    def __repr__(self) -> str:
        return f"<RuleSet of {len(self):,} rules>"

    def _repr_html_(self) -> str:
        shown = self[:_SHOWN_IN_NOTEBOOKS]
        rows = [
            [
                rule.text,
                f"{rule.count:,} of {rule.antecedent_count:,}",
                percent(rule.confidence),
                percent(rule.support),
                f"{rule.lift:.3g}",
            ]
            for rule in shown
        ]
        caption = f"The first {len(shown)} of " * (len(shown) < len(self)) + f"{len(self):,} rules"
        return html_table(caption, ["rule", "right", "confidence", "support", "lift"], rows)

    def filter(
        self,
        *,
        antecedent: str | int | None = None,
        consequent: str | int | None = None,
        support: float = 0,
        confidence: float = 0,
        lift: float = 0,
    ) -> "RuleSet":
        """Keep the rules with these items, and with at least these measures."""
        arrays, kept = self._arrays, np.ones(len(self), np.bool_)
        if antecedent is not None:
            item = as_name(antecedent)
            kept &= arrays.having([condition.item == item for condition in arrays.conditions])
        if consequent is not None:
            item = as_name(consequent)
            kept &= arrays.ending([ending.condition.item == item for ending in arrays.consequents])
        for name, least in (("support", support), ("confidence", confidence), ("lift", lift)):
            if least:
                kept &= arrays.measure(name) >= least
        return self._take(np.flatnonzero(kept))

    def sorted(self, by: str = "confidence") -> "RuleSet":
        """Order the rules by a measure, the highest first."""
        if by not in MEASURES:
            raise InputError(f"there is no measure {by!r}{suggestion(by, MEASURES)}")
        return self._take(np.lexsort((-self._arrays.count, -self._arrays.measure(by))))

    def fire(
        self, data: Any, *, columns: Sequence[str] | None = None, generalize: bool = False
    ) -> list[Firing]:
        """Return a `Firing` for every history in `data`, in the order of their first events.

        With `generalize`, each bound also accepts the values up to the next one that was mined.
        """
        histories = self._load_histories(data, columns)
        rule, history = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
        for chunk, bits in Firer(self._arrays, generalize).chunks(histories):
            rules, rows = np.nonzero(unpack(bits, len(histories)))
            rule.append(rules + chunk.start)
            history.append(rows)
        rows = np.concatenate(history)
        ordered = np.concatenate(rule)[np.argsort(rows, kind="stable")]
        starts = offsets(np.bincount(rows, minlength=len(histories)))
        keys, none = histories.keys, self[:0]
        return [
            Firing(
                keys.entities[keys.entity[row]],
                time_json(keys.time[row]),
                self._take(ordered[start:end]) if end > start else none,
            )
            for row, (start, end) in enumerate(pairwise(starts.tolist()))
        ]

    def coverage(self, data: Any, *, columns: Sequence[str] | None = None) -> float:
        """The share of histories for which at least one rule holds, consequent and all."""
        histories = self._load_histories(data, columns)
        covered = Firer(self._arrays).covered(histories, label(histories, self._options))
        return float(covered.mean()) if len(covered) else 0.0

    def estimate(self, data: Any, entity: str | int, item: str | int) -> Estimate:
        """The entity's reservation price, or least rating, for an item."""
        return self.rerank(data, entity, [item])[0]

    def recommend(self, data: Any, entity: str | int, top: int = 10) -> list[Estimate]:
        """The best items that the entity does not have yet."""
        histories = self._load_histories(data, None).of_entity(entity)
        return self._make_estimates(rank(self._estimator, histories, top))

    def rerank(self, data: Any, entity: str | int, items: Iterable[str | int]) -> list[Estimate]:
        """Reorder another recommender's items. Those that no rule speaks of keep their order."""
        histories = self._load_histories(data, None).of_entity(entity)
        names = [as_name(item) or "" for item in items]
        return self._make_estimates(reranked(self._estimator, histories, names))

    def save(self, path: str | os.PathLike[str]) -> None:
        notices = list(self.notices)
        SavedSet(self._arrays, self._options, notices, self._derivation, self._tested).write(path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "RuleSet":
        """Read a saved rule set. The file holds data only, and is checked."""
        saved = SavedSet.read(path)
        return cls(saved.rules, saved.options, saved.notices, saved.derivation, saved.tested)

    def to_dataframe(self, labels: Mapping[str, str] | None = None) -> Any:
        """A pandas DataFrame with a row for each rule. `labels` renames items in `text`."""
        try:
            import pandas
        except ImportError:
            raise InputError("to_dataframe needs pandas: install 'qarma-stream[pandas]'") from None
        names = ["id", "text", "if", "then", *NUMBERS]
        rows = to_builtins(Renderer(self._arrays, labels).objects())
        frame = pandas.DataFrame(rows, columns=names)
        return frame.assign(conviction=self._arrays.measure("conviction"))

    @cached_property
    def _estimator(self) -> Estimator:
        return Estimator(self._arrays)

    def _make_estimates(self, found: list[tuple[str, int]]) -> list[Estimate]:
        chosen = np.array([rule for _, rule in found if rule >= 0], np.int64)
        rules = iter(rule_objects(self._estimator.rules.take(chosen)))
        pairs = [(item, next(rules) if rule >= 0 else None) for item, rule in found]
        return [
            Estimate(item, rule.consequent.value if rule else None, rule) for item, rule in pairs
        ]

    def _take(self, rules: Ints) -> "RuleSet":
        arrays = self._arrays.take(rules)
        return RuleSet(arrays, self._options, self.notices, self._derivation, self._tested)

    def _load_histories(self, data: Any, columns: Sequence[str] | None) -> Histories:
        histories = make_histories(data, self._options, columns, lambda _: None, strict=False)
        return derive_everything(histories, self._options, self._derivation).histories


def read_saved(
    path: str | os.PathLike[str],
) -> tuple[RuleArrays, DataOptions, list[str], Derivation]:
    saved = SavedSet.read(path)
    return saved.rules, saved.options, saved.notices, saved.derivation


def rule_objects(arrays: RuleArrays) -> list[Rule]:
    measures = zip(*(arrays.measure(name).tolist() for name in MEASURES), strict=True)
    return [
        Rule(
            rule_id,
            arrays.antecedent(rule),
            arrays.consequents[arrays.consequent[rule]].condition,
            int(arrays.count[rule]),
            int(arrays.antecedent_count[rule]),
            *values,
        )
        for rule, (rule_id, values) in enumerate(zip(arrays.hex_ids, measures, strict=True))
    ]
