"""Each test stages one fault on Apache Kafka."""

import os
import resource
import shutil
from contextlib import closing

import psutil
from kafka import TopicPartition

from qarma.state import keys
from qarma.state.database import Database
from tests.support import plant
from tests.support.brokers import ApacheKafka
from tests.support.chaos import survive_kills
from tests.support.commands import qarma
from tests.support.service import Topics
from tests.support.undisturbed import TEST, TRAIN, assert_undisturbed, trained
from tests.support.waiting import has_ended, wait_for

# Every level of these makes a search of minutes.
ENDLESS = [
    {"entity": n, "failure": n % 3 == 0}
    | {f"s{k}": (n * (7919 + 104 * k)) % 1009 for k in range(12)}
    for n in range(1000)
]


def test_kill_9_at_random_moments(topics, services):
    due, _ = survive_kills(services(topics), kills=4, seed=0)
    assert due > 300


def test_the_broker_is_down_at_start_up_and_restarts_mid_run(java, services, tmp_path):
    broker = ApacheKafka(tmp_path)
    service = services(Topics(broker.address), *plant.FLAGS).start(ready=False)
    service.wait_for(lambda status: "cannot reach Kafka" in status["problem"])
    assert (service.request("/healthz")[0], service.request("/readyz")[0]) == (200, 503)
    with broker:
        service.wait_until_ready().topics.send(TRAIN)
        service.remine()
        service.topics.send(TEST[:500])
        broker.stop()
        service.wait_for(lambda status: not status["ready"])
        assert service.request("/readyz")[0] == 503 and "lost Kafka" in service.log
        broker.start()
        service.wait_until_ready().topics.send(TEST[500:])
        assert_undisturbed(service)
        service.remine()
    service.wait_for(lambda status: not status["ready"])
    service.stop()


def test_a_long_remine_holds_nothing_up_and_its_death_leaves_nothing(topics, services):
    flags = ("--levels", "all", "--workers", 2, "--max-rules", 10**9, "--max-time", "10w")
    service = trained(services(topics, *plant.FLAGS, *flags))
    rules = service.rules()

    def miners():
        service.request_remine()
        return wait_for(lambda: len(found := service.descendants()) == 2 and found, "the miners")

    topics.send(ENDLESS)
    processes = miners()
    topics.send([plant.reading("pump-x", 0, failing=True)])
    assert service.settle(2501)["remine"]["state"] == "mining"
    assert [alert["entity"] for alert in topics.read("alerts")] == ["pump-x"]
    assert service.log.count("this worker has the shards") == 1

    processes[0].kill()
    status = service.wait_for(lambda status: status["remine"]["error"])
    assert "killed by signal 9" in status["remine"]["error"] and service.rules() == rules
    wait_for(lambda: all(map(has_ended, processes)), "the workers to end")

    processes = miners()
    service.kill()
    wait_for(lambda: all(map(has_ended, processes)), "the orphans to end")
    kept = {"faust", "lock", "store", "remine-cache"}
    assert {each.name for each in service.folder.iterdir()} <= kept


def test_the_remine_after_a_dead_one_works_and_a_budget_keeps_the_rules(topics, services):
    service = services(topics, *plant.FLAGS).start()
    topics.send(TRAIN)
    service.request_remine()
    wait_for(service.descendants, "the remine", every=0.01)[0].kill()
    assert service.wait_for(lambda status: status["remine"]["error"])["rules_version"] == 0
    assert service.remine()["rules_version"] == 1

    service.stop()
    status = service.start(*plant.FLAGS, "--max-rules", 10).remine(fails=True)
    assert "--max-rules" in status["remine"]["error"]
    assert service.rules() == plant.expected_rules(TRAIN)


def test_a_deleted_folder_is_rebuilt_from_trimmed_topics(topics, services):
    service = trained(services(topics, *plant.FLAGS, "--checkpoint-after", "1KB"))
    wait_for(lambda: all(first > 0 for first, _ in topics.bounds("shards")), "the trims")
    topics.send(TEST[:500])
    still_open = service.settle(2000)["open_alerts"]
    service.stop()
    shutil.rmtree(service.folder)

    status = service.start().settle(2000)
    assert (status["open_alerts"], status["histories"], status["lost"]) == (still_open, 2000, 0)
    assert still_open > 0
    topics.send(TEST[500:])
    assert len(assert_undisturbed(service)) == len(plant.expected_alerts(TRAIN, TEST))
    service.remine()
    assert service.rules() == plant.expected_rules(TRAIN)


def test_lifetime_histories_keep_the_topics_bounded(topics, services):
    def purchases(price):
        return [{"entity": u, "item": i, "price": price + u % 3} for u in range(40) for i in "abc"]

    service = services(topics, "--shards", 1, "--checkpoint-after", "1KB").start()
    for sent, price in enumerate(range(6), 1):
        topics.send(purchases(price) * 5)
        service.settle(600 * sent)
        wait_for(lambda: len({*topics.bounds("shards")[0]}) == 1, "all batches to be trimmed")
    assert sum(len(message.value) for message in topics.messages("state")) < 60_000
    service.stop()
    shutil.rmtree(service.folder)
    assert service.start().remine()["histories"] == 40
    everything = [event for price in range(6) for event in purchases(price)]
    assert service.rules() == plant.expected_rules(everything, target=[])


def test_a_disk_that_takes_no_more(topics, services):
    service = trained(services(topics, *plant.FLAGS))
    log_size = max(each.stat().st_size for each in (service.folder / "store").glob("*.log"))
    psutil.Process(service.process.pid).rlimit(resource.RLIMIT_FSIZE, (log_size + 30_000,) * 2)
    topics.send(TEST)
    assert service.exit_status() == 1
    assert "cannot write to" in service.log and "make room on the disk" in service.log
    assert_undisturbed(service.start())


def test_refusals_name_the_way_forward(topics, services):
    service = trained(services(topics, *plant.FLAGS))

    def refusal(*flags, topics=topics):
        common = ("--data-dir", service.folder, "--http", "127.0.0.1:0")
        return qarma("serve", *topics.flags, *common, *flags, status=2, timeout=60).stderr

    assert "in use by another qarma process" in refusal()
    assert "in use" in qarma("check", "--data-dir", service.folder, status=2).stderr
    service.stop()
    assert "belongs to another Kafka cluster" in refusal(topics=Topics(topics.broker))
    assert "history was not set and is now 3600.0; restore them" in refusal("--history", "1h")
    assert "has 4 shards" in refusal("--shards", "2")

    service.start(*plant.FLAGS, "--confidence", 0.9).wait_for(lambda s: s["rules_version"] == 2)
    assert service.rules() == plant.expected_rules(TRAIN, confidence=0.9)


def test_events_that_aged_out_are_counted_and_said_loudly(topics, services):
    service = services(topics).start()
    topics.send(TRAIN[:100])
    service.settle(100)
    service.stop()
    topics.send(TRAIN[100:200])
    with topics.admin() as admin:
        admin.delete_records({TopicPartition(topics.name("events"), 0): 170})
    status = service.start().settle(130)
    assert status["lost"] == 70 and "70 message(s) were lost" in status["notices"][0]
    assert "DATA LOST: 70" in service.log


def test_events_that_aged_out_with_the_groups_offsets_are_counted_too(topics, services):
    topics.create("events", 1)
    topics.send(TRAIN[:30])
    topics.age_out("events")  # before the service's time, and so not its loss
    service = services(topics).start()
    topics.send(TRAIN[:100])
    assert service.settle(100)["lost"] == 0
    service.stop()
    topics.send(TRAIN[100:200])
    topics.age_out("events", before=200)

    def has_deleted_group():
        with topics.admin() as admin:  # it can go once the worker's session has ended
            return set(admin.delete_groups([f"{topics.prefix}-intake"]).values()) == {"OK"}

    wait_for(has_deleted_group, "the group to be deleted", every=1)
    shutil.rmtree(service.folder)
    assert service.start().settle(130)["lost"] == 70
    assert "DATA LOST: 70" in service.log


def test_damage_on_disk_is_a_clear_error_and_can_be_mended(topics, services):
    service = trained(services(topics, *plant.FLAGS))

    def damage(kind):
        service.stop()
        with closing(Database(service.folder)) as database:
            batch = database.batch()
            key, value = list(database.scan(keys.prefix(1, kind)))[0]  # noqa: RUF015
            batch.put(key, value[:-9] + os.urandom(9))
            database.write(batch)

    damage(keys.SEGMENT)
    assert "qarma check --rebuild" in service.start().remine(fails=True)["remine"]["error"]
    service.wait_for_log("is wrong; stop the service and run qarma check --rebuild")
    damage(keys.HISTORY)
    assert "shard 1" in qarma("check", "--data-dir", service.folder, status=1).stderr
    qarma("check", "--data-dir", service.folder, "--rebuild")
    assert service.start().remine()["histories"] == 1500
    assert service.rules() == plant.expected_rules(TRAIN)
