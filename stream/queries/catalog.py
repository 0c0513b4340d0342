"""Searches, filters and sorts one rule set, on its arrays."""

import re
from collections.abc import Mapping
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from qarma.core.alerts.model import Model
from qarma.core.alerts.unusual.descriptions import list_watched
from qarma.core.base.arrays import Ints
from qarma.core.histories.derived.listing import list_items
from qarma.core.histories.targets import spell_target
from qarma.core.rules.arrays import RuleArrays
from qarma.core.rules.estimates import Estimator
from qarma.core.rules.rendering import Renderer
from qarma.stream.queries.rule_search import RuleSearch

ID = re.compile(r"[0-9a-f]{16}")  # of a rule or an alert


class RuleFilter(NamedTuple):
    q: str | None
    target: str | None
    alerting: bool
    min_support: float | None
    min_confidence: float | None
    min_lift: float | None
    sort: str | None
    order: str


class Catalog:
    """Its rules are the mined ones, then the alert rules that are not among them."""

    def __init__(self, model: Model, labels: Mapping[str, str]) -> None:
        self.model, self.labels = model, labels
        alerting = RuleArrays.concat([alert_set.rules for alert_set in model.alert_sets])
        self.alerting_ids = alerting.hex_ids
        self.alerting = np.isin(model.rules.ids, alerting.ids)
        is_mined = np.isin(alerting.ids, model.rules.ids[self.alerting])
        unmined = alerting.take(np.flatnonzero(~is_mined))
        self.rules = RuleArrays.concat([model.rules, unmined]) if len(unmined) else model.rules
        self.alerting = np.append(self.alerting, np.ones(len(unmined), np.bool_))
        self._search = RuleSearch(self.rules, labels, model.summary.options.get("horizon"))
        self.derived = list_items(model.options, model.derivation) + list_watched(model.derivation)
        self.measure = cache(self.rules.measure)
        self._sorted = cache(self._sort)

    def select(self, query: RuleFilter) -> Ints:
        rules = self.rules
        kept = self.alerting.copy() if query.alerting else np.ones(len(rules), np.bool_)
        if search := (query.q or "").strip():
            kept &= self._search.find(search)
        elif not query.alerting:  # whoever searches may well mean a rule that is only in force
            kept[len(self.model.rules) :] = False
        if query.target:
            kept &= rules.ending(self._match_target(query.target))
        for name in ("support", "confidence", "lift"):
            if least := getattr(query, f"min_{name}"):
                kept &= self.measure(name) >= least
        if not query.sort:
            return np.flatnonzero(kept)
        order = self._sorted(query.sort)
        chosen: Ints = order[kept[order]]
        return chosen if query.order == "desc" else chosen[::-1]

    def _match_target(self, target: str) -> list[bool]:
        wanted = spell_target(target)
        numbers = {
            alert_set.number
            for alert_set in self.model.alert_sets
            if spell_target(alert_set.target) == wanted
        }
        return [
            consequent.target in numbers
            or wanted in map(spell_target, (consequent.condition.item, consequent.condition.text))
            for consequent in self.rules.consequents
        ]

    def _sort(self, measure: str) -> Ints:
        return np.argsort(-self.measure(measure), kind="stable").astype(np.int32)

    def renderer(self, chosen: Ints) -> Renderer:
        return Renderer(self.rules.take(chosen), self.labels)

    @cached_property
    def estimator(self) -> Estimator:
        return Estimator(self.model.rules)


def find_number(rules: RuleArrays, rule_id: str) -> int | None:
    if not ID.fullmatch(rule_id):
        return None
    found = np.flatnonzero(rules.ids == np.uint64(int(rule_id, 16)))
    return int(found[0]) if len(found) else None
