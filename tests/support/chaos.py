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

    total = len(train + test)
    assert service.settle(total)["histories"] == total
    service.remine()
    assert service.rules() == plant.expected_rules(train + test)
    # The unlabelled readings leave the rules as they are, but each remine has a new number.
    alerts = [alert | {"rules_version": 1} for alert in topics.read("alerts")]
    expected = plant.expected_alerts(train, test)
    assert plant.by_entity(alerts) == plant.by_entity(expected)
    service.stop()
    qarma("check", "--data-dir", service.folder)
    return len(expected), len(alerts) - len(expected)
