"""A small plant whose pumps fail when they are both hot and shaking."""

import json
import random
import time

from msgspec import to_builtins

from qarma.core import mine
from qarma.core.backtesting import backtest
from qarma.core.histories.loading import make_histories
from qarma.core.options import Options

OPTIONS = {"target": "failure>=1"}
FLAGS = ("--target", "failure>=1")
START = 1767571200


def readings(count, seed=0, first=0, labelled=True, pumps=20):
    rng, events = random.Random(seed), []
    for number in range(first, first + count):
        heat, shake, load = (5 * rng.randrange(20) for _ in range(3))
        event = {"entity": f"pump-{number % pumps}", "time": START + 60 * (number // pumps)}
        event |= {"heat": heat, "shake": shake, "load": load}
        events.append(event | {"failure": heat >= 70 and shake >= 70} if labelled else event)
    return events


def reading(pump, minute, failing, **more):
    level = 99 if failing else 5
    return {"entity": pump, "time": START + 60 * minute, "heat": level, "shake": level, **more}


def expected_rules(events, **options):
    return [rule.to_json() for rule in mine(events, **OPTIONS | options)]


def expected_alerts(train, test, **options):
    """What an undisturbed run sends."""
    options = Options.of(**OPTIONS | options)
    train, test = (make_histories(events, options, None, print) for events in (train, test))
    return to_builtins(backtest(train, test, options).alerts)


def by_entity(alerts):
    """Each entity's alerts in order, without repeats; a repeat must equal the first."""
    found = {}
    for alert in alerts:
        own = found.setdefault(alert["entity"], {})
        assert own.setdefault((alert["id"], alert["status"]), alert) == alert
    return {entity: list(own.values()) for entity, own in found.items()}


def trickle(topics, events, seconds, **where):
    """Send events evenly over some time, so that faults strike while they flow."""
    started = time.monotonic()
    with topics.producer() as producer:
        for number, event in enumerate(events):
            time.sleep(max(started + seconds * number / len(events) - time.monotonic(), 0))
            producer.send(topics.name("events"), json.dumps(event).encode(), **where)
        producer.flush()
