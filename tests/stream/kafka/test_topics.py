"""Topics as teams and hosted clusters set them up."""

import json
import shlex
import shutil

import pytest
from kafka import KafkaProducer

from qarma.core import mine
from qarma.stream.kafka.topics import find_risks
from tests.support import plant
from tests.support.commands import qarma
from tests.support.proxy import CREATE_TOPICS
from tests.support.telling import assert_told
from tests.support.undisturbed import TEST, TRAIN, assert_undisturbed, trained
from tests.support.waiting import wait_for


def forbid(setting):
    """A topic policy: the broker is sent a misspelt setting, and its error code is changed."""

    def as_violation(answer):  # the code of an invalid setting, and then the message's length
        at = answer.index(b"Unknown topic config") - 3
        return answer[:at] + (44).to_bytes(2) + answer[at + 2 :]

    def rule(request):
        if request.key == CREATE_TOPICS and setting in request.body:
            request.body = request.body.replace(setting, setting.upper())
            request.rewrite = as_violation

    return rule


def test_a_policy_on_topics(topics, proxy, services):
    service = services(topics.through(proxy))
    assert "INVALID_REPLICATION_FACTOR" in service.refusal("--replication-factor", 2)
    proxy.rule = forbid(b"retention.bytes")
    said = service.refusal("--replication-factor", 1)
    assert f"create {topics.name('settings')}: POLICY_VIOLATION (Unknown topic config" in said

    proxy.rule = forbid(b"segment.bytes")
    assert service.start().get("/status")["notices"] == []
    settings = topics.settings("state")
    assert (settings["retention.ms"], settings["segment.bytes"]) == ("-1", str(1 << 30))


def test_topics_that_would_lose_data_are_refused_and_the_folder_saves_the_rest(topics, services):
    topics.create("settings", 1)
    topics.create("shards", 4, {"cleanup.policy": "compact", "retention.ms": "-1"})
    service, newcomer = services(topics, *plant.FLAGS), services(topics, *plant.FLAGS)
    said = service.refusal()
    assert f"on {topics.name('settings')} set retention.ms=-1 (it is 604800000)" in said
    assert f"on {topics.name('shards')} set cleanup.policy=delete" in said

    topics.alter("settings", {"retention.ms": "-1"})
    topics.alter("shards", {"cleanup.policy": "delete"})
    trained(service).topics.send(TEST[:500])
    service.settle(2000)
    service.stop()
    for topic in ("settings", "shards", "state"):
        topics.age_out(topic)
    assert "start those workers first" in newcomer.refusal()
    assert service.start().settle(2000)["histories"] == 2000
    wait_for(lambda: all(end - first >= 2 for first, end in topics.bounds("state")), "checkpoints")
    service.stop()
    shutil.rmtree(service.folder)
    service.start().topics.send(TEST[500:])
    assert_undisturbed(service)

    service.stop()
    shutil.rmtree(service.folder)
    topics.age_out("state", before=min(end for _, end in topics.bounds("state")) - 1)
    assert service.start().get("/status")["lost"] and "shard's checkpoint" in service.log


def test_a_small_limit_on_messages(topics, services):
    topics.create_all(
        all={"max.message.bytes": str(128 << 10)}, events={"max.message.bytes": "999999"}
    )
    events = [
        {"entity": user, "item": item, "rating": (user * (item + 3) * 2654435761 >> 7) % 5}
        for user in range(1500)
        for item in range(14)
    ]
    large = {"entity": "a"} | {f"a long name of field {n}": 1 for n in range(9000)}
    topics.send([*events, large, b"\xff" * 300_000])
    flags = ("--support", 0.05, "--confidence", 0.5, "--checkpoint-after", "1KB", "--shards", 4)
    service = services(topics, *flags).start()
    assert service.remine()["rules"] == len(mine(events, support=0.05, confidence=0.5))
    assert len(topics.messages("rules")) > 1
    letters = sorted(topics.read("dead-letter"), key=lambda letter: letter["offset"])
    assert "max.message.bytes" in letters[0]["error"] and letters[1]["truncated"]
    service.stop()
    shutil.rmtree(service.folder)
    assert service.start().settle(len(events))["histories"] == 1500


def test_compacted_topics_and_a_write_that_is_refused_for_good(topics, services):
    for topic in ("events", "dead-letter"):
        topics.create(topic, 1, {"cleanup.policy": "compact"})
    service = services(topics).start()
    (notice,) = service.get("/status")["notices"]
    assert notice.startswith(f"{topics.name('events')} is compacted") and notice in service.log
    topics.send([b"{", b"[1, 2]", *TRAIN[:100]], key=b"pump")
    assert service.settle(100)["events"] == 100
    assert len({message.key for message in topics.messages("dead-letter")} - {None}) == 3

    batches = len(topics.messages("shards"))
    topics.alter("dead-letter", {"message.timestamp.before.max.ms": "0"})
    topics.send([json.dumps([*TRAIN[100:200], 1]).encode()] * 20, key=b"pump")
    assert service.exit_status() == 1
    said = service.log.splitlines()[-1]
    assert f"a write to {topics.name('dead-letter')}: INVALID_TIMESTAMP (Timestamp" in said
    assert len(topics.messages("shards")) <= batches + 3 * 5  # nothing was sent twice


def test_a_new_partition_after_a_quick_restart_and_then_a_deleted_topic(topics, services):
    service = services(topics).start()
    service.kill()
    service.start()
    with topics.admin() as admin:
        admin.create_partitions({topics.name("events"): 2})
    wait_for(lambda: len(topics.bounds("events")) == 2, "the partition")
    topics.send(TRAIN, partition=1)
    assert service.remine()["histories"] == 1500

    with topics.admin() as admin:
        admin.delete_topics([topics.name("events")])
    assert service.exit_status() == 1 and f"{topics.name('events')} has been deleted" in service.log
    service.start().wait_for(lambda status: "made again" in " ".join(status["notices"]))


def test_a_remine_stops_at_an_open_transaction(topics, services):
    service = services(topics, *plant.FLAGS).start()
    topics.send(TRAIN[:600])
    producer = KafkaProducer(bootstrap_servers=topics.broker, transactional_id=topics.prefix)

    def begin(events):
        producer.begin_transaction()
        for event in events:
            producer.send(topics.name("events"), json.dumps(event).encode())
        producer.flush()

    try:
        producer.init_transactions()
        begin(TRAIN[600:700])
        assert service.remine()["histories"] == 600
        service.wait_for(lambda status: "transaction open" in " ".join(status["notices"]))
        assert_told(service, "holds a transaction open", intake_blocked=1)
        producer.commit_transaction()
        begin(TRAIN[700:800])
        producer.abort_transaction()
    finally:
        producer.close(timeout=5)
    service.wait_for(lambda status: not status["notices"] and not status["lag"])
    assert not service.settle(700)["intake_blocked"]
    assert service.remine()["lost"] == 0 and service.rules() == plant.expected_rules(TRAIN[:700])


@pytest.mark.parametrize(
    ("settings", "replicas", "brokers", "words"),
    [
        ({"min.insync.replicas": "2"}, 3, 3, None),
        ({"min.insync.replicas": "1"}, 1, 1, None),
        ({"min.insync.replicas": "1"}, 1, 3, "--replication-factor"),
        ({"min.insync.replicas": "1"}, 3, 3, "min.insync.replicas=2"),
        ({"unclean.leader.election.enable": "true"}, 2, 3, "enable=false"),
    ],
)
def test_risks_to_durability(settings, replicas, brokers, words):
    risks = list(find_risks("state", settings, replicas, brokers))
    assert [words in risk for risk in risks] == ([True] if words else [])


def test_the_topics_command_needs_no_broker():
    flags = ("--topic-prefix", "p", "--events-topic", "in", "--shards", 6, "--group", "g")
    rows = [line.split() for line in qarma("topics", *flags).stdout.splitlines()]
    assert ["p.state", "6", "cleanup.policy=delete", "retention.ms=-1"] in [r[:4] for r in rows]
    assert ["group", "g-intake", "Read"] in rows
    assert ["topic", "in", "Read,", "DescribeConfigs"] in rows
    script = qarma("topics", *flags, "--replication-factor", 3, "--format", "shell").stdout
    commands = list(map(shlex.split, script.splitlines()))
    assert [command[0] for command in commands] == ["kafka-topics.sh"] * 8 + ["kafka-acls.sh"] * 10
    assert "--topic p.shards --partitions 6 --replication-factor 3 --config" in script
