"""Holds histories back for a test, and scores a model on them with the service's own routines."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any

import numpy as np

from qarma.core.alerts.lifecycle import Lifecycle
from qarma.core.alerts.model import AlertSet, Model
from qarma.core.alerts.options import LifecycleOptions
from qarma.core.alerts.scores import Scores
from qarma.core.base.arrays import Flags
from qarma.core.base.bits import unpack
from qarma.core.base.errors import InputError
from qarma.core.events.times import FIRST_TIMESTAMP, as_time
from qarma.core.histories.outcomes import Labelled, Outcomes, find_outcomes, has_evidence
from qarma.core.histories.table import Histories
from qarma.core.histories.targets import parse_target
from qarma.core.rules.arrays import RuleArrays
from qarma.core.rules.consequents import make_consequent
from qarma.core.rules.firing import Firer
from qarma.core.rules.rendering import Renderer

_MONTH, _CYCLES = 30 * 86400, 100


@dataclass(frozen=True, eq=False)
class Backtest:
    model: Model
    alerts: list[dict[str, Any]]
    targets: list[dict[str, Any]]
    trained_on: int
    tested_on: int


def split(
    histories: Histories, by: str | None, test_share: float, at: float | None
) -> tuple[Histories, Histories]:
    """Hold back the latest histories, or whole entities. No label crosses the cut."""
    keys = histories.keys
    timed = keys.time[~np.isnan(keys.time)]
    if by is None:
        by = "time" if at is not None or len(np.unique(timed)) > 1 else "entity"
    if by == "time":
        if not len(timed):
            raise InputError("a split by time needs times: name their field with --time")
        cut = np.quantile(timed, 1 - test_share, method="higher") if at is None else at
        is_test = keys.time >= cut
    else:
        digests = [blake2b(name.encode(), digest_size=8).digest() for name in keys.entities]
        ranks = np.argsort(np.argsort(np.frombuffer(b"".join(digests), ">u8")))
        is_test = (ranks < round(test_share * len(ranks)))[keys.entity]
    if is_test.all() or not is_test.any():
        side = "train" if is_test.all() else "test"
        raise InputError(f"the split by {by} leaves nothing to {side} on; change it, or use --test")
    return histories.take(~is_test), histories.take(is_test)


def score_model(
    model: Model, test: Histories, options: LifecycleOptions, labels: Mapping[str, str] | None
) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """Fire a model on unseen histories. Returns its alerts, and each target's scores."""
    labelled = Labelled(test, model.options)
    in_order = test.take(has_evidence(test, labelled.options)).by_time()
    alerts = Lifecycle(model.alert_sets, 1, options).judge(in_order, {}, time.time()).alerts
    return alerts, [
        _score_target(model, alert_set, labelled, alerts, options.generalize)
        | {"rules": Renderer(alert_set.rules, labels).objects()}
        for alert_set in model.alert_sets
    ]


def _score_target(
    model: Model,
    alert_set: AlertSet,
    labelled: Labelled,
    alerts: list[dict[str, Any]],
    generalize: bool,
) -> dict[str, Any]:
    # The level to alert on is the one that training settled, whatever values the test has.
    test, target = labelled.histories, parse_target(alert_set.target)
    outcomes = find_outcomes(test, target, labelled.options)
    is_for_target = model.rules.implying(alert_set.number, make_consequent(target, labelled))
    mined = model.rules.take(np.flatnonzero(is_for_target))
    by_rule = Firer(alert_set.rules, generalize).fired(test)
    fired = np.logical_or.reduce(by_rule, axis=0)
    own_alerts = [alert for alert in alerts if alert["target"] == alert_set.target]
    rule_scores = [
        Scores.of(firing[outcomes.known], outcomes.positive[outcomes.known]) for firing in by_rule
    ]
    return {
        "target": alert_set.target,
        **Scores.of(fired[outcomes.known], outcomes.positive[outcomes.known]).to_json(),
        "rule_tests": [{"tp": scores.tp, "fp": scores.fp} for scores in rule_scores],
        "unknown": int((~outcomes.known).sum()),
        "message": alert_set.message,
        "curve": list(_trace_curve(mined, test, outcomes, generalize)),
        **score_episodes(test, outcomes, fired, own_alerts, labelled.options.horizon or 0.0),
    }


def _trace_curve(
    rules: RuleArrays, test: Histories, outcomes: Outcomes, generalize: bool
) -> Iterator[dict[str, float]]:
    """The paper's figure 1: fire every mined rule, down to a falling confidence."""
    percent = (rules.count.astype(np.int64) * 100) // rules.antecedent_count
    order = np.argsort(-percent, kind="stable")
    unions: dict[int, np.ndarray] = {}
    for chunk, bits in Firer(rules.take(order), generalize).chunks(test):
        levels = percent[order[chunk]]
        for level in np.unique(levels).tolist():
            union = np.bitwise_or.reduce(bits[levels == level])
            unions[level] = union | unions.get(level, np.uint64(0))
    fired = np.zeros(len(test), np.bool_)
    for level in sorted(unions, reverse=True):
        fired |= unpack(unions[level], len(test))
        scores = Scores.of(fired[outcomes.known], outcomes.positive[outcomes.known])
        yield {
            "confidence": level / 100,
            "recall": scores.recall,
            "false_alarm_rate": scores.false_alarm_rate,
        }


def score_episodes(
    test: Histories, outcomes: Outcomes, fired: Flags, alerts: list[dict[str, Any]], horizon: float
) -> dict[str, Any]:
    """Judge whole alerts. One catches a failure if it fired within the horizon before it."""
    keys = test.keys
    timed = ~np.isnan(keys.time)
    first, last = np.full(len(keys.entities), np.inf), np.full(len(keys.entities), -np.inf)
    np.minimum.at(first, keys.entity[timed], keys.time[timed])
    np.maximum.at(last, keys.entity[timed], keys.time[timed])
    watched = float((last - first)[last > first].sum())
    if not watched:
        return {}
    failures = _group_by_entity(*outcomes.occurrences)
    firings = _group_by_entity(keys.entity[fired & timed], keys.time[fired & timed])
    resolved = {a["id"]: as_time(a["time"]) for a in alerts if a["status"] == "resolved"}
    codes = {name: code for code, name in enumerate(keys.entities)}
    warnings: dict[tuple[int, float], float] = {}
    opened_alerts = [a for a in alerts if a["status"] == "firing" and a["time"] is not None]
    false_alerts = 0
    for alert in opened_alerts:
        entity, opened = codes[alert["entity"]], as_time(alert["time"])
        # An alert's time is written to the microsecond.
        fired_at = _slice_between(firings[entity], opened - 1e-6, resolved.get(alert["id"], np.inf))
        near = _slice_between(
            failures.get(entity, np.zeros(0)), fired_at[0], fired_at[-1] + horizon
        ).tolist()
        caught = [
            failure for failure in near if len(_slice_between(fired_at, failure - horizon, failure))
        ]
        for failure in caught:
            warnings.setdefault((entity, failure), failure - fired_at[0])
        false_alerts += not caught and fired_at[-1] + horizon <= last[entity]
    is_timestamp = keys.time[timed].min() >= FIRST_TIMESTAMP
    times = sorted(map(float, warnings.values()))
    return {
        "failures": sum(map(len, failures.values())),
        "failures_caught": len(times),
        "warning_time_median": float(np.median(times)) if times else None,
        "warning_times": times,
        "time_unit": "seconds" if is_timestamp else "units",
        "alerts": len(opened_alerts),
        "false_alerts": int(false_alerts),
        "false_alerts_per_entity_and_period": (
            float(false_alerts * (_MONTH if is_timestamp else _CYCLES) / watched)
        ),
        "period": "30 days" if is_timestamp else f"{_CYCLES} time units",
    }


def _group_by_entity(entity: np.ndarray, times: np.ndarray) -> dict[int, np.ndarray]:
    order = np.lexsort((times, entity))
    codes, starts = np.unique(entity[order], return_index=True)
    return dict(zip(codes.tolist(), np.split(times[order], starts[1:]), strict=False))


def _slice_between(times: np.ndarray, first: float, last: float) -> np.ndarray:
    return times[np.searchsorted(times, first) : np.searchsorted(times, last, side="right")]
