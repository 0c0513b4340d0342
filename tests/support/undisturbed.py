"""A run of the plant, and what must come of it whatever happens on the way."""

from tests.support import plant

TRAIN = plant.readings(1500)
TEST = plant.readings(1000, seed=1, first=1500, labelled=False)


def trained(service, topics=None):
    service.start()
    (topics or service.topics).send(TRAIN)
    service.remine()
    return service


def assert_undisturbed(service, topics=None, test=TEST):
    status = service.settle(len(TRAIN + test))
    assert (status["histories"], status["lost"]) == (len(TRAIN + test), 0)
    assert service.rules() == plant.expected_rules(TRAIN)
    alerts = (topics or service.topics).read("alerts")
    assert plant.by_entity(alerts) == plant.by_entity(plant.expected_alerts(TRAIN, test))
    return alerts
