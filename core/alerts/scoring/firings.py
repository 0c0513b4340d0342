"""Fires a model on unseen histories, and keeps of each history only what the scores need."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qarma.core.alerts.alert_states import States
from qarma.core.alerts.lifecycle import Lifecycle
from qarma.core.alerts.messages import Alert
from qarma.core.alerts.model import AlertSet, Model
from qarma.core.alerts.options import LifecycleOptions
from qarma.core.alerts.risk.forecasts import Forecaster, Ratings
from qarma.core.alerts.scoring.curves import find_best_confidence
from qarma.core.alerts.scoring.single_threshold import fire_threshold
from qarma.core.base.arrays import Flags, Ints
from qarma.core.events.times import as_time
from qarma.core.histories.derived.deriving import Derived
from qarma.core.histories.outcomes import Labelled, has_evidence
from qarma.core.histories.pieces.stacking import stack
from qarma.core.histories.table import Histories
from qarma.core.histories.targets import parse_target
from qarma.core.rules.arrays import RuleArrays
from qarma.core.rules.consequents import make_consequent
from qarma.core.rules.firing import Firer, list_columns
from qarma.core.rules.recounts import slim_for_labelling


class Fired(NamedTuple):
    """Where one target's rules fired."""

    by_rules: Flags
    by_threshold: Flags
    confidence: Ints  # see `find_best_confidence`
    ratings: Ratings
    rows: list[Ints]  # for each alert rule

    @classmethod
    def join(cls, parts: Sequence["Fired"]) -> "Fired":
        """Without `rows`, since the parts may have different rules."""
        *arrays, ratings, _ = zip(*parts, strict=True)
        by_rules, by_threshold, confidence = map(np.concatenate, arrays)
        joined = Ratings._make(map(np.concatenate, zip(*ratings, strict=True)))
        return cls(by_rules, by_threshold, confidence, joined, [])


class Firings(NamedTuple):
    histories: Histories  # with no more than labelling needs
    alerts: list[Alert]
    targets: list[Fired]

    @classmethod
    def join(cls, parts: Sequence["Firings"]) -> "Firings":
        """Of one model, on different entities."""
        if len(parts) == 1:
            return parts[0]
        firsts = np.cumsum([0, *(len(part.histories) for part in parts[:-1])])
        targets = []
        for own in zip(*(part.targets for part in parts), strict=True):
            by_rule = zip(*(part.rows for part in own), strict=True)
            rows = [np.concatenate(list(map(np.add, each, firsts))) for each in by_rule]
            targets.append(Fired.join(own)._replace(rows=rows))
        alerts = sorted((alert for part in parts for alert in part.alerts), key=_place_in_time)
        return cls(stack([part.histories for part in parts]), alerts, targets)


def fire_model(
    model: Model, test: Derived, options: LifecycleOptions, states: States | None = None
) -> Firings:
    """`states` are those that the entities' earlier histories left, and are kept up to date."""
    labelled = Labelled(test.histories, model.options)
    used = {column.item for own in model.alert_sets for column in list_columns(own.rules)}
    narrow = replace(test, histories=test.histories.select(lambda column: column.item in used))
    in_order = narrow.take(has_evidence(test.histories, labelled.options)).by_time()
    lifecycle = Lifecycle(model.alert_sets, model.summary.version or 1, options)
    alerts = lifecycle.judge(in_order, {} if states is None else states, time.time()).alerts
    targets = [_fire_target(model, own, labelled, options.generalize) for own in model.alert_sets]
    return Firings(slim_for_labelling(test.histories, labelled.options), alerts, targets)


def select_mined(model: Model, alert_set: AlertSet, labelled: Labelled) -> RuleArrays:
    """The mined rules that promise what an alert set alerts on."""
    consequent = make_consequent(parse_target(alert_set.target), labelled)
    return model.rules.for_target(alert_set.number, consequent)


def _fire_target(model: Model, alert_set: AlertSet, labelled: Labelled, generalize: bool) -> Fired:
    test, mined = labelled.histories, select_mined(model, alert_set, labelled)
    by_rule = Firer(alert_set.rules, generalize).fired(test)
    ratings = Ratings.none(len(test))
    if alert_set.risk:
        ratings = Forecaster(alert_set.rules, alert_set.risk).rate_all(test)
        is_unread = ~has_evidence(test, labelled.options)
        for own in ratings:
            own[is_unread] = np.nan
    return Fired(
        np.logical_or.reduce(by_rule, axis=0),
        fire_threshold(alert_set.threshold, test),
        find_best_confidence(mined, test, generalize),
        ratings,
        list(map(np.flatnonzero, by_rule)),
    )


def _place_in_time(alert: Alert) -> float:
    return np.inf if alert.time is None else as_time(alert.time)
