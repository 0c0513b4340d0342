"""A network that misbehaves, staged by a proxy before Apache Kafka."""

import json

from tests.support import plant
from tests.support.brokers import ApacheKafka
from tests.support.commands import qarma, write_events
from tests.support.proxy import FETCH, METADATA, OFFSET_COMMIT, Request
from tests.support.service import Topics
from tests.support.undisturbed import TEST, TRAIN, assert_undisturbed, trained
from tests.support.waiting import wait_for


def test_a_write_goes_silent_in_a_backlog_and_arrives_after_all(topics, proxy, services):
    topics.create_all(shards={"max.message.bytes": "65536"})  # many batches for each shard
    service = trained(services(topics.through(proxy), *plant.FLAGS), topics)
    service.stop()
    topics.send(backlog := plant.readings(8000, seed=1, first=1500, labelled=False))
    struck = proxy.once(lambda r: r.is_write_to(topics.name("shards")), Request.swallow)

    service.start(ready=False).wait_for_log("no answer to a write to")
    code, _, body = service.request("/readyz")
    assert code == 503 and "no answer to a write" in json.loads(body)["error"]
    alerts = assert_undisturbed(service, topics, backlog)
    assert len(alerts) == len(plant.expected_alerts(TRAIN, backlog))
    assert len(topics.messages("shards")) > 12

    struck[0].deliver_late()
    topics.send([last := plant.reading("pump-x", 0, failing=True)])
    assert_undisturbed(service, topics, [*backlog, last])


def test_lost_answers_repeat_nothing(topics, proxy, services, tmp_path):
    def lose_an_answer(topic):
        return proxy.once(lambda r: r.is_write_to(topics.name(topic)), Request.lose_answer)

    service = trained(services(topics.through(proxy), *plant.FLAGS), topics)
    for number, topic in enumerate(("events", "shards", "state", "alerts")):
        struck, events = lose_an_answer(topic), TEST[250 * number :][:250]
        qarma("produce", write_events(tmp_path / "part.jsonl", events), *service.topics.flags)
        service.settle(1750 + 250 * number)
        assert struck
    assert len(assert_undisturbed(service, topics)) == len(plant.expected_alerts(TRAIN, TEST))


def test_reads_that_never_come_back_are_reported(topics, proxy, services):
    service = services(topics.through(proxy), env={"QARMA_TOKEN": "t"}).start()
    name = topics.name("shards")
    proxy.rule = lambda r: r.key == FETCH and name.encode() in r.body and r.swallow()
    proxy.cut_all()
    topics.send(TRAIN)
    service.wait_for(lambda status: f"{name} has messages, but none" in (status["problem"] or ""))
    anonymous = service.request("/readyz", headers={})
    assert anonymous[0] == 503 and name.encode() not in anonymous[2]
    assert name.encode() in service.request("/readyz")[2]
    proxy.rule = lambda _: None
    service.settle(1500)


def test_commits_that_keep_failing_hold_nothing_up_and_are_reported(topics, proxy, services):
    def time_out(request):  # the answer ends with its one partition's error code
        if request.key == OFFSET_COMMIT:
            request.rewrite = lambda answer: answer[:-2] + (7).to_bytes(2)

    service = services(topics.through(proxy)).start()
    proxy.rule = time_out
    topics.send(TRAIN)
    service.settle(1500)
    service.wait_for(lambda status: "does not take the offsets" in " ".join(status["notices"]))
    proxy.rule = lambda _: None
    service.wait_for(lambda status: not status["notices"])


def test_only_our_own_topics_are_asked_about(topics, proxy, services, tmp_path):
    (stranger := Topics(topics.broker)).create("events", 1)
    answers = []

    def listen(request):
        if request.key == METADATA:
            request.rewrite = lambda answer: answers.append(answer) or answer

    proxy.rule = listen
    service = services(topics.through(proxy), *plant.FLAGS, "--checkpoint-after", "1KB").start()
    qarma("produce", write_events(tmp_path / "past.jsonl", TRAIN), *service.topics.flags)
    service.remine()
    proxy.cut_all()  # after which every client asks again
    wait_for(lambda: all(first for first, _ in topics.bounds("shards")), "the trims")
    service.wait_until_ready().remine()
    service.get("/alerts")
    qarma("alerts", "--no-follow", *service.topics.flags)
    assert len(answers) > 20
    assert not [answer for answer in answers if stranger.prefix.encode() in answer]


def test_the_broker_comes_back_at_another_address(java, services, tmp_path):
    with ApacheKafka(tmp_path) as broker:
        topics, old = Topics(broker.address), broker.proxy()
        broker.move_proxy()  # the worker starts from both addresses, and is told only of the old
        with old, broker.proxy() as new:
            service = trained(services(topics.through(old, new), *plant.FLAGS), topics)
        broker.stop()
        with broker.start().proxy():
            topics.send(TEST)
            assert_undisturbed(service, topics)
