"""The alert set of `--unusual`: for each sensor, a rule for each way in which it can depart."""

import math

import numpy as np

from qarma.core.alerts.model import AlertChange, AlertSet
from qarma.core.events.mapped import VALUE
from qarma.core.histories.derived.normals import SPREAD, FleetNormal
from qarma.core.histories.derived.watches import ABOVE, BELOW, UNSTEADY, Watch
from qarma.core.histories.targets import UNUSUAL
from qarma.core.rules.arrays import Consequent, RuleArrays
from qarma.core.rules.conditions import Condition


def make_alert_set(
    fleet: FleetNormal | None,
    number: int,
    histories: int,
    old: AlertSet | None,
    reason: str,
    now: float,
) -> AlertSet:
    """`reason` says why normal has changed, if it has; or else why there is none."""
    rules = _make_rules(_list_watches(fleet) if fleet else [], number, histories)
    since = dict(zip(old.rules.hex_ids, old.since, strict=True)) if old else {}
    before = old.rules if old else RuleArrays.concat([])
    return AlertSet(
        str(UNUSUAL),
        number,
        rules,
        [since.get(rule_id, now) for rule_id in rules.hex_ids],
        positives=0,
        histories=histories,
        message=fleet.message if fleet else reason,
        in_force_since=old.in_force_since if old and not reason else now,
        changes=[AlertChange.between(before, rules, reason)] if fleet and reason else [],
    )


def _list_watches(fleet: FleetNormal) -> list[Watch]:
    return [
        Watch(sensor.name, way)
        for sensor in fleet.sensors
        for way in (ABOVE, BELOW, UNSTEADY)
        if sensor.limits and (way != UNSTEADY or sensor.limits[SPREAD] < math.inf)
    ]


def _make_rules(watches: list[Watch], number: int, histories: int) -> RuleArrays:
    """They have no record, since normal is where they do not fire."""
    antecedents = [[Condition(str(watch), VALUE, min=1.0)] for watch in watches]
    then = Consequent(Condition(UNUSUAL.item), 0, histories, number)
    beyond, counts = np.full((len(watches), 2), np.nan), np.zeros((2, len(watches)), np.int64)
    return RuleArrays.of(antecedents, beyond, then, counts)
