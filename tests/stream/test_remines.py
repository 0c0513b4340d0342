"""Remines of a store that is larger than its sample, on two workers."""

from qarma.core import mine
from tests.support import plant
from tests.support.service import spread

OPTIONS = {"sample": 1000, "levels": "all", "horizon": "1m", "derive": "change(load, 2m)"}
OPTIONS |= {"max_items": 2, "confidence": 0.1}
TOKEN = {"QARMA_TOKEN": "between-workers"}


def by_id(rules):
    return {rule["id"]: rule for rule in rules}


def expect(events):
    """Mined with all histories in memory."""
    return by_id(
        rule.to_json() for rule in mine(events, **plant.OPTIONS | OPTIONS | {"sample": None})
    )


def test_each_worker_codes_its_own_and_keeps_what_it_can(topics, services):
    flags = [*plant.FLAGS, *(f"--{n.replace('_', '-')}={v}" for n, v in OPTIONS.items())]
    events = plant.readings(6000)
    most = len(expect(events)) * 3 // 2
    workers = [services(topics, *flags, "--max-rules", most, env=TOKEN) for _ in range(2)]
    leader = spread([worker.start(ready=False) for worker in workers])
    (other,) = set(workers) - {leader}
    topics.send(events)
    status = leader.remine()
    assert by_id(leader.rules()) == expect(events) != {}
    assert status["remine"]["reused"] == 0 and status["targets"][0]["alert_rules"]
    assert status["remine"]["budgets"]["rules"] == round(status["rules"] / most, 4) > 0.5
    assert any("of its budget of rules" in notice for notice in status["notices"])
    leader.wait_for_log("raise --max-rules")

    # Nothing is new, so nothing is published.
    ends = topics.bounds("rules")
    assert other.remine()["rules_version"] == 1 and topics.bounds("rules") == ends
    assert b"qarma_remines_skipped_total 1.0" in leader.request("/metrics")[2]

    # One more reading leaves the other worker's counts as they are.
    events.append(plant.reading("pump-0", 300, failing=False, failure=False, load=50))
    topics.send(events[-1:])
    status = leader.remine()
    assert by_id(leader.rules()) == expect(events) and 0.1 < status["remine"]["reused"] < 1
    metrics = leader.request("/metrics")[2].decode()
    assert f"qarma_remine_reused_ratio {status['remine']['reused']}" in metrics
    assert 'qarma_remine_budget_ratio{budget="memory"} 0.' in metrics

    # A damaged cache only costs time.
    for worker in workers:
        for path in (worker.folder / "remine-cache").iterdir():
            path.write_bytes(path.read_bytes()[:-9] + b"not ours!")
    topics.send(events[:1])
    assert leader.remine()["rules_version"] == 3 and by_id(leader.rules()) == expect(events)
    assert not other.descendants()

    refused = other.request("/internal/x/remine?shards=1", headers={})
    assert refused[0] == 401


def test_a_fleet_gets_alerts_though_mining_passes_its_budget(topics, services):
    service = services(topics, *plant.FLAGS, "--max-rules", 1).start()
    topics.send(plant.readings(1500))
    status = service.remine(fails=True)
    assert "--max-rules" in status["remine"]["error"]
    assert status["rules"] == 0 and status["targets"][0]["alert_rules"]
    assert any("without mined rules" in notice for notice in status["notices"])
    topics.send([plant.reading("pump-0", 10_000, failing=True)])
    assert service.wait_for(lambda status: status["open_alerts"])

    # With room to mine, the same histories are worth another remine.
    service.stop()
    status = service.start(*plant.FLAGS).remine()
    assert status["rules"] and not any("without mined" in told for told in status["notices"])
