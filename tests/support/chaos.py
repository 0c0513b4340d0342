"""Kills a service at random moments, then compares it with an undisturbed run."""

import random
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from tests.support import plant
from tests.support.commands import qarma

_EVENTS_PER_KILL = 600


def survive_kills(service, kills, seed):
    """Returns how many alerts were due, and how many came more than once."""
    rng, topics = random.Random(seed), service.topics
    train = plant.readings(1500)
    test = plant.readings(_EVENTS_PER_KILL * kills, seed=1, first=1500, labelled=False)
    # Checkpoints and trims are due all the time, so that kills strike those too.
    service.start(*plant.FLAGS, "--checkpoint-after", "20KB")
    topics.send(train)
    service.remine()

    with ThreadPoolExecutor(1) as sender:
        for kill in range(kills):
            events = test[kill * _EVENTS_PER_KILL :][:_EVENTS_PER_KILL]
            if rng.random() < 0.5:
                with suppress(OSError):
                    service.request_remine()
            sending = sender.submit(plant.trickle, topics, events, 3)
            time.sleep(rng.uniform(0.1, 3))  # the random moment
            service.kill()
            service.start()
            sending.result()

    return compare_with_undisturbed([service], topics, train, test)


def compare_with_undisturbed(workers, topics, train, test):
    """Stops the workers. Returns how many alerts were due, and how many came more than once."""
    total, expected = len(train + test), plant.expected_alerts(train, test)
    workers[0].settle(total)
    version = workers[0].remine()["rules_version"]
    still_open = sum(1 if alert["status"] == "firing" else -1 for alert in expected)
    for worker in workers:
        worker.wait_for(lambda status: status["rules_version"] >= version)
        status = worker.settle(total)
        counts = [status[name] for name in ("histories", "open_alerts", "rejected", "lost")]
        assert counts == [total, still_open, 0, 0]
        assert worker.rules() == plant.expected_rules(train + test)
    for pump in {event["entity"] for event in train}:
        sent = [event for event in train + test if event["entity"] == pump][::-1][:1000]
        stored = workers[0].get(f"/entities/{pump}?limit=1000")["histories"]
        assert [history["values"] for history in stored] == [
            {name: event[name] for name in event.keys() - {"entity", "time"}} for event in sent
        ]
    # The unlabelled readings leave the rules as they are, but each remine has a new number.
    alerts = [alert | {"rules_version": 1} for alert in topics.read("alerts")]
    assert plant.by_entity(alerts) == plant.by_entity(expected)
    for worker in workers:
        worker.stop()
        qarma("check", "--data-dir", worker.folder)
    return len(expected), len(alerts) - len(expected)
