"""Several workers on Apache Kafka."""

import shutil
import signal
from concurrent.futures import ThreadPoolExecutor

from qarma.core.alerts.model import Model
from qarma.stream.kafka.messages import CHUNK, ENTRY, chunks
from tests.support import plant
from tests.support.commands import mined, write_events
from tests.support.proxy import HEARTBEAT, JOIN_GROUP
from tests.support.service import Topics, spread
from tests.support.waiting import wait_for

TOKEN = {"QARMA_TOKEN": "between-workers"}


def test_the_leader_is_killed_in_mid_remine_and_a_worker_joins(topics, services, tmp_path):
    topics.create("events", 3)
    workers = [services(topics, *plant.FLAGS, env=TOKEN).start(ready=False) for _ in range(3)]
    leader = spread(workers)
    train = plant.readings(1500)
    # Unkeyed events lose their order, so each reading has an entity of its own.
    test = plant.readings(6000, seed=1, first=1500, labelled=False, pumps=10**6)
    topics.send(train)
    workers[0].remine()
    for worker in workers:
        worker.wait_for(lambda status: status["rules_version"] == 1)

    with ThreadPoolExecutor(1) as pool:
        load = pool.submit(plant.trickle, topics, test, 20)
        workers.remove(leader)
        leader.wait_for(lambda status: status["events"] > len(train))
        request = workers[0].request_remine()
        wait_for(leader.descendants, "the remine", every=0.01)
        leader.kill()
        workers[0].wait_for(lambda status: status["remine"]["answered"] >= request)
        workers.append(services(topics, *plant.FLAGS, env=TOKEN).start(ready=False))
        spread(workers)
        load.result()

    version = workers[-1].remine()["rules_version"]
    expected = plant.expected_alerts(train, test)
    rules = mined(write_events(tmp_path / "all.jsonl", train + test), *plant.FLAGS)
    for worker in workers:
        worker.wait_for(lambda status: status["rules_version"] == version)
        status = worker.settle(7500)
        assert (status["histories"], status["open_alerts"]) == (7500, len(expected))
        assert worker.rules() == rules
        assert worker.get("/alerts")["open_total"] == len(expected) > 300
        assert len(worker.get("/entities/pump-3?limit=100")["histories"]) == 75
        assert worker.get(f"/rules/{rules[0]['id']}")["current"]["count"] == rules[0]["count"]
    alerts = [alert | {"rules_version": 1} for alert in topics.read("alerts")]
    assert plant.by_entity(alerts) == plant.by_entity(expected)


def test_open_alerts_move_and_a_deposed_leader_changes_nothing(topics, services):
    workers = [services(topics, *plant.FLAGS).start(ready=False) for _ in range(2)]
    leader = spread(workers)
    (other,) = set(workers) - {leader}
    train, pumps = plant.readings(1500), [f"new-{number}" for number in range(12)]
    topics.send(train[:700])
    leader.remine()
    other.wait_for(lambda status: status["rules_version"] == 1)
    topics.send(plant.reading(pump, 0, failing=True) for pump in pumps)
    leader.settle(712)

    leader.request_remine()
    wait_for(leader.descendants, "the remine", every=0.01)
    leader.process.send_signal(signal.SIGSTOP)
    topics.send(plant.reading(pump, 1, failing=False) for pump in pumps)
    spread([other])
    other.wait_for(lambda status: status["rules_version"] == 2)
    topics.send(train[700:])
    newest = other.remine()["rules_version"]
    other.settle(1524)
    before = topics.read("alerts")
    leader.process.send_signal(signal.SIGCONT)
    stale = Model.blank()
    stale.summary.version = 2
    topics.send(chunks(stale.pack(), "deposed"), "rules")

    spread(workers)
    for worker in workers:
        assert worker.settle(1524)["rules_version"] >= newest
        assert worker.rules() == plant.expected_rules(train)
    assert topics.read("alerts") == before
    alerts = plant.by_entity(before)
    for pump in pumps:
        assert [alert["status"] for alert in alerts[pump]] == ["firing", "resolved"]
        assert len({alert["id"] for alert in alerts[pump]}) == 1


def test_a_former_owners_late_journal_entry_is_passed_over(topics, services):
    first, second = (services(topics, *plant.FLAGS, "--shards", 1) for _ in range(2))
    first.start().topics.send(plant.readings(400))
    first.remine()
    topics.send([plant.reading("pump-x", 0, failing=True)])
    first.settle(401)
    first.stop()
    entries = [ENTRY.unpack(CHUNK.unpack(each.value).data) for each in topics.messages("state")]
    (late,) = [entry for entry in entries if entry.alerts]

    shutil.rmtree(first.folder)
    first.start().topics.send([plant.reading("pump-x", 1, failing=False)])
    first.settle(402)
    first.stop()
    late.progress.offset += 1  # it got as far as its successor, and saw no recovery
    topics.send(chunks(ENTRY.pack(late), "thawed", late.progress.offset), "state", partition=0)

    assert second.start().settle(402)["open_alerts"] == 0
    assert [alert["status"] for alert in topics.read("alerts")] == ["firing", "resolved"]


def test_a_worker_that_is_never_told_of_its_loss_stays_silent(topics, proxy, services):
    """The lease: this worker reads and could write, but no heartbeat tells it the truth."""
    former = services(topics.through(proxy), *plant.FLAGS, "--shards", 1).start()
    topics.send(plant.readings(400))
    former.remine()
    proxy.rule = lambda request: request.key in (HEARTBEAT, JOIN_GROUP) and request.swallow()
    former.wait_for(lambda status: not status["ready"])
    successor = services(topics, *plant.FLAGS).start()

    def accept_blindly(request):  # as a coordinator does while it loads the group
        # The lease is of this group. The intake's may be joining already, and send no heartbeat.
        if f"{topics.prefix}-shards".encode() in request.body:
            asked.append(request.key)
        if request.key == HEARTBEAT:
            request.rewrite = lambda answer: answer[:-2] + bytes(2)
        elif request.key == JOIN_GROUP:
            request.swallow()

    def writers(topic):
        return [CHUNK.unpack(each.value).writer for each in topics.messages(topic)]

    before, asked = writers("state"), []
    topics.send([plant.reading("pump-x", 0, failing=True)])
    successor.settle(401)
    wait_for(lambda: former.request("/entities/pump-x")[0] == 200, "the former owner to merge it")
    proxy.rule = accept_blindly
    # A client that also lost its metadata would join again at once, and send no heartbeat.
    proxy.cut_silent()
    wait_for(lambda: HEARTBEAT in asked, "a heartbeat to be accepted")
    wait_for(lambda: JOIN_GROUP in asked, "the worker to distrust it, and to join again")
    topics.send([plant.reading("pump-x", 1, failing=False)])
    successor.settle(402)
    former.stop()  # which would send all that it had held back
    assert [alert["status"] for alert in topics.read("alerts")] == ["firing", "resolved"]
    assert set(writers("state")[len(before) :]) == {before[-1]} != {before[0]}


def test_a_copy_of_a_running_workers_folder_refuses_to_start(topics, services):
    original, copy = services(topics, *plant.FLAGS).start(), services(topics, *plant.FLAGS)
    topics.send(plant.readings(400))
    original.remine()
    original.process.send_signal(signal.SIGSTOP)
    shutil.copytree(original.folder, copy.folder)
    original.process.send_signal(signal.SIGCONT)
    said = copy.refusal()
    assert "is a copy" in said and original.address in said
    topics.send([plant.reading("pump-x", 0, failing=True)])
    original.settle(401)
    assert len(topics.read("alerts")) == 1
    original.kill()
    copy.start().settle(401)  # alone, it is as good as the original


def test_the_embedded_broker_says_that_it_cannot_replace_a_worker(embedded, services):
    killed, other, new = (services(topics, *plant.FLAGS) for topics in [Topics(embedded)] * 3)
    spread([killed.start(), other.start(ready=False)])
    killed.kill()
    other.wait_for(lambda status: "needs Apache Kafka" in (status["problem"] or ""))
    new.start(ready=False).wait_for(lambda s: "needs Apache Kafka" in (s["problem"] or ""))
    new.wait_for_log("needs Apache Kafka")


def test_no_rules_come_from_a_partial_snapshot(topics, services):
    tokens = ({"QARMA_TOKEN": "one"}, {"QARMA_TOKEN": "another"})
    workers = [services(topics, *plant.FLAGS, env=env).start(ready=False) for env in tokens]
    leader = spread(workers)
    topics.send(plant.readings(600))
    leader.request_remine()
    status = leader.wait_for(lambda status: status["remine"]["error"])
    assert "the same token" in status["remine"]["error"] and status["rules_version"] == 0
