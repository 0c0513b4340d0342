"""A maintenance team that repairs on each true alert, so that the failures stop.

Bearings fail after their vibration has risen, and seals after their pressure has fallen. After the
first year, a new kind of seal makes a fall in pressure harmless.
"""

from typing import NamedTuple

import numpy as np
import pandas

from qarma.core.alerts.scoring.firings import fire_model
from qarma.core.alerts.timelines import find_span
from qarma.core.histories.derived.deriving import Derived
from qarma.core.histories.loading import make_histories
from qarma.core.histories.screening.corrections import Corrections
from qarma.core.learning import learn
from qarma.core.options import Options
from qarma.core.rules.firing import Firer

OPTIONS = Options.of(target="failure>=1", horizon="2d", workers=1)
START, STEP, MONTH = 1_767_225_600, 6 * 3600, 120  # a month has so many readings
BUILD_UP, REPAIR_AFTER = 8, 2  # readings
SYMPTOMS = {"vibration": 4.0, "pressure": -4.0}
MONTHS_BEFORE, HARMLESS_FROM = 4, 12


class Month(NamedTuple):
    number: int  # since the team began
    records: dict[str, float]  # each alert rule's share of right firings, by its text
    faults: int
    failures: int
    false_alerts: int


def simulate(months=24, machines=20, seed=0, answers=True, remine_every=1):
    rng, model, frames, spans = np.random.default_rng(seed), None, [], ([], [])
    for month in range(-MONTHS_BEFORE, months):
        frame, faults = draw_month(rng, month, machines, model)
        frames.append(frame)
        alerts = fire_model(model, Derived(load(frame)), OPTIONS).alerts if model else []
        false_alerts = 0
        for alert in {alert.id: alert for alert in alerts}.values():
            span = find_span(alert, OPTIONS.clear_after)
            is_false = not any(
                entity == span.entity and first <= span.opened <= last
                for entity, first, last in faults
            )
            false_alerts += is_false
            spans[is_false].extend([span] * (answers and span.resolved is not None))
        if month >= -1 and (month + 1) % remine_every == 0:
            corrections = Corrections([], [], *map(list, spans), (0, sum(map(len, spans))))
            model = learn(load(pandas.concat(frames)), OPTIONS, model, corrections=corrections)
        if month >= -1:
            records = {rule.text: rule.confidence for rule in model.alert_sets[0].list_rules()}
            yield Month(month + 1, records, len(faults), int(frame.failure.sum()), false_alerts)


def load(frame):
    return make_histories(frame, OPTIONS, None, print)


def draw_month(rng, month, machines, model):
    """The readings, and each true fault's entity with its first and last time."""
    time = START + ((month + MONTHS_BEFORE) * MONTH + np.arange(MONTH)) * STEP
    frames, faults = [], []
    for name in (f"pump-{number}" for number in range(machines)):
        noise = rng.normal([5, 10, 50], [0.5, 0.5, 5], (MONTH, 3)).round(2)
        frame = pandas.DataFrame(noise, columns=[*SYMPTOMS, "load"])
        frames.append(frame := frame.assign(entity=name, time=time, failure=0))
        if rng.random() < 0.5:
            continue
        sensor, first = rng.choice(list(SYMPTOMS)), rng.integers(10, MONTH - 2 * BUILD_UP)
        rows, healthy = np.arange(first, first + BUILD_UP), frame[sensor].copy()
        frame.loc[rows, sensor] += SYMPTOMS[sensor] * np.linspace(0.5, 1, BUILD_UP)
        if sensor == "pressure" and month >= HARMLESS_FROM:
            continue
        faults.append((name, time[rows[0]], time[rows[-1]]))
        fired = Firer(model.alert_sets[0].rules).any_fired(load(frame))[rows] if model else []
        if len(repaired := rows[np.flatnonzero(fired)[:1]] + REPAIR_AFTER) and repaired <= rows[-1]:
            frame.loc[repaired[0] :, sensor] = healthy[repaired[0] :]
        else:
            frame.loc[rows[-1], "failure"] = 1
    return pandas.concat(frames), faults
