"""Learns on some histories and fires on others, with the service's own routines."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any

import numpy as np

from qarma.core.alerts.learning import learn
from qarma.core.alerts.lifecycle import Lifecycle
from qarma.core.alerts.model import AlertSet, Model
from qarma.core.alerts.scores import Scores
from qarma.core.base.arrays import Flags
from qarma.core.base.bits import unpack
from qarma.core.base.errors import InputError
from qarma.core.events.times import FIRST_TIMESTAMP, as_time
from qarma.core.histories.outcomes import Outcomes, has_evidence, outcomes
from qarma.core.histories.table import Histories
from qarma.core.histories.targets import parse_target
from qarma.core.mining.miner import Progress
from qarma.core.options import Options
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


def backtest(
    train: Histories,
    test: Histories,
    options: Options,
    progress: Progress | None = None,
    labels: Mapping[str, str] | None = None,
) -> Backtest:
    model = learn(train, options, progress=progress)
    in_order = test.take(has_evidence(test, options)).by_time()
    alerts = Lifecycle(model.alert_sets, 1, options).judge(in_order, {}, time.time()).alerts
    targets = [
        _judged(model, each, test, alerts, options)
        | {"rules": Renderer(each.rules, labels).objects()}
        for each in model.alert_sets
    ]
    return Backtest(model, alerts, targets, len(train), len(test))


def _judged(
    model: Model,
    alert_set: AlertSet,
    test: Histories,
    alerts: list[dict[str, Any]],
    options: Options,
) -> dict[str, Any]:
    aim = outcomes(test, parse_target(alert_set.target), options)
    by_rule = Firer(alert_set.rules, options.generalize).fired(test)
    fired = np.logical_or.reduce(by_rule, axis=0)
    own_alerts = [alert for alert in alerts if alert["target"] == alert_set.target]
    rule_scores = [Scores.of(each[aim.known], aim.positive[aim.known]) for each in by_rule]
    return {
        "target": alert_set.target,
        **Scores.of(fired[aim.known], aim.positive[aim.known]).to_json(),
        "rule_tests": [{"tp": each.tp, "fp": each.fp} for each in rule_scores],
        "unknown": int((~aim.known).sum()),
        "message": alert_set.message,
        "curve": list(_curve(model, alert_set.number, test, aim, options)),
        **episodes(test, aim, fired, own_alerts, options.horizon or 0.0),
    }


def _curve(
    model: Model, number: int, test: Histories, aim: Outcomes, options: Options
) -> Iterator[dict[str, float]]:
    """The paper's figure 1: fire every mined rule, down to a falling confidence."""
    rules = model.rules
    rules = rules.take(np.flatnonzero(rules.implying(number, aim.consequent)))
    percent = (rules.count.astype(np.int64) * 100) // rules.antecedent_count
    order = np.argsort(-percent, kind="stable")
    unions: dict[int, np.ndarray] = {}
    for chunk, bits in Firer(rules.take(order), options.generalize).chunks(test):
        levels = percent[order[chunk]]
        for level in np.unique(levels).tolist():
            union = np.bitwise_or.reduce(bits[levels == level])
            unions[level] = union | unions.get(level, np.uint64(0))
    fired = np.zeros(len(test), np.bool_)
    for level in sorted(unions, reverse=True):
        fired |= unpack(unions[level], len(test))
        scores = Scores.of(fired[aim.known], aim.positive[aim.known])
        yield {
            "confidence": level / 100,
            "recall": scores.recall,
            "false_alarm_rate": scores.false_alarm_rate,
        }


def episodes(
    test: Histories, aim: Outcomes, fired: Flags, alerts: list[dict[str, Any]], horizon: float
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
    failures = _by_entity(*aim.occurrences)
    firings = _by_entity(keys.entity[fired & timed], keys.time[fired & timed])
    resolved = {a["id"]: as_time(a["time"]) for a in alerts if a["status"] == "resolved"}
    codes = {name: code for code, name in enumerate(keys.entities)}
    warnings: dict[tuple[int, float], float] = {}
    opened_alerts = [a for a in alerts if a["status"] == "firing" and a["time"] is not None]
    false_alerts = 0
    for alert in opened_alerts:
        entity, opened = codes[alert["entity"]], as_time(alert["time"])
        # An alert's time is written to the microsecond.
        own = _between(firings[entity], opened - 1e-6, resolved.get(alert["id"], np.inf))
        near = _between(failures.get(entity, np.zeros(0)), own[0], own[-1] + horizon).tolist()
        caught = [failure for failure in near if len(_between(own, failure - horizon, failure))]
        for failure in caught:
            warnings.setdefault((entity, failure), failure - own[0])
        false_alerts += not caught and own[-1] + horizon <= last[entity]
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


def _by_entity(entity: np.ndarray, times: np.ndarray) -> dict[int, np.ndarray]:
    order = np.lexsort((times, entity))
    codes, starts = np.unique(entity[order], return_index=True)
    return dict(zip(codes.tolist(), np.split(times[order], starts[1:]), strict=False))


def _between(times: np.ndarray, first: float, last: float) -> np.ndarray:
    return times[np.searchsorted(times, first) : np.searchsorted(times, last, side="right")]
