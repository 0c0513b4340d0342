"""Failures are judged by the firings that the alerts which were sent stand for."""

import numpy as np
import pytest

from qarma.core.alerts.scoring.sent_alerts import (
    Failure,
    Fate,
    Readings,
    SentAlert,
    Watch,
    judge_entity,
)
from qarma.core.histories.screening.corrections import AlertSpan
from qarma.core.options import Options

OPTIONS = Options.of(target="failure", horizon=10, lead=2).data
ALL = range(80, 100)
ARRIVED = 1000


@pytest.mark.parametrize(
    ("span", "stored", "watch", "fate"),
    [
        ((80, None, 0), ALL, Watch(0, []), Fate.CAUGHT),  # open since before the horizon
        ((80, 91, 1), ALL, Watch(0, []), Fate.CAUGHT),  # its last firing is the horizon's first
        ((80, 90, 1), ALL, Watch(0, []), Fate.MISSED),
        ((80, 92, 3), ALL, Watch(0, []), Fate.MISSED),  # it stayed open for three clear readings
        ((99, None, 0), ALL, Watch(0, []), Fate.TOO_LATE),
        ((101, None, 0), ALL, Watch(0, []), Fate.MISSED),
        ((95, 96, 1), [], Watch(0, []), Fate.CAUGHT),  # retention has dropped its readings
        ((99, None, 0), [], Watch(0, []), Fate.TOO_LATE),
        ((80, 95, 1), [95], Watch(0, []), Fate.MISSED),  # only the clear one is left
        ((50, 51, 1), [], Watch(0, []), Fate.NO_READINGS),
        ((50, 51, 1), ALL, Watch(ARRIVED + 1, []), Fate.NO_RULES),
        ((50, 51, 1), ALL, Watch(0, [(0, ARRIVED + 1)]), Fate.ALERTS_LOST),
        ((50, 51, 1), ALL, Watch(0, [(0, ARRIVED - 1)]), Fate.MISSED),
    ],
)
def test_a_failure_at_cycle_100(span, stored, watch, fate):
    time = np.array(stored, np.float64)
    readings = Readings(time, np.full(len(time), ARRIVED), time > 98)
    alert = SentAlert("a", AlertSpan("pump", "failure", *span), ARRIVED)
    failure = Failure("pump", "failure", 100, ARRIVED)
    (judged,) = judge_entity([failure], readings, [alert], watch, OPTIONS)
    assert (judged.fate, judged.alert) == (fate, "a" if fate is Fate.CAUGHT else None)


@pytest.mark.parametrize(
    ("flags", "opened", "sent", "fate"),
    [
        ({"lead": "2h"}, -5, -5, Fate.CAUGHT),
        ({"lead": "2h"}, -5, -1, Fate.CAUGHT_AFTERWARDS),  # its reading came four hours late
        ({"history": "1d"}, -3, 6, Fate.CAUGHT_AFTERWARDS),
        ({"history": "1d"}, 15, -8, Fate.CAUGHT),  # its window ends after the failure
        ({"history": "1d"}, 15, 1, Fate.NO_READINGS),
    ],
)
def test_an_alert_is_in_time_by_when_it_was_sent(flags, opened, sent, fate):
    """In hours from the failure."""
    failed, options = 1.8e9, Options.of(target="failure", horizon="2d", **flags).data
    opened, sent = failed + 3600 * opened, failed + 3600 * sent
    readings = Readings(np.array([opened]), np.array([sent]), np.array([False]))
    alert = SentAlert("a", AlertSpan("pump", "failure", opened, None, 0), sent)
    failure = Failure("pump", "failure", failed, failed)
    assert judge_entity([failure], readings, [alert], Watch(0, []), options)[0].fate == fate
