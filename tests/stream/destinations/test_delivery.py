"""Webhooks and people, from a running service."""

import json
import re
import shutil
import threading
import time
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from standardwebhooks import Webhook

from tests.support import plant
from tests.support.commands import qarma
from tests.support.destinations import SECRET, Mailbox, receiving, sequence
from tests.support.service import Topics, spread
from tests.support.waiting import wait_for

KEY = "whsec_" + "bm90IGEgcmVhbCBrZXksIG9ubHkgYSB0ZXN0"


@pytest.fixture
def server():
    with receiving() as running:
        yield running


def live(pump, failing=True, ago=0):
    return plant.reading(pump, 0, failing) | {"time": round(time.time() - ago, 3)}


def trained(service):
    service.start().topics.send(plant.readings(400))
    service.remine()
    return service


def destinations(service, condition=lambda own: not own["waiting"]):
    """By name, once the condition holds for all."""
    status = service.wait_for(
        lambda status: status["destinations"] and all(map(condition, status["destinations"]))
    )
    return {own["name"]: own for own in status["destinations"]}


def test_a_webhook_gets_each_live_alert_once_and_signed(embedded, services, server, tmp_path):
    (tmp_path / "hooks.txt").write_text(f"# work orders\n{server.url}/all/{SECRET}?sp=%2Fa%2Cb\n")
    (tmp_path / "qarma.toml").write_text(
        f'[[route]]\nname = "east"\nwebhook = "{server.url}/east"\nentity = "EAST-*"\n'
        'about = "alerts"\ntarget = "failure >= 1"\n'
    )
    flags = ["--webhook-file", tmp_path / "hooks.txt", "--config", tmp_path / "qarma.toml"]
    topics = Topics(embedded)
    service = trained(services(topics, *plant.FLAGS, *flags, env={"QARMA_WEBHOOK_SECRET": KEY}))

    week = 7 * 86400
    topics.send([live("over", ago=week), live("over", False, ago=week - 60), live("on", ago=week)])
    topics.send([live("west-1"), live("east-1"), live("east-1", False, ago=-1)])
    wait_for(lambda: len(server.taken("/all")) == 3, "the live alerts")
    on_kafka = [own for own in topics.messages("alerts") if b"st-1" in own.key]
    topics.send([own.value for own in on_kafka] + [b"{", b'{"id": "x", "status": "y"}'], "alerts")

    # The fault that began in the backfill goes on, and must not be kept from anybody.
    # Not even if it ends while the destination is down, and the worker is killed.
    server.answer = lambda post: (503, {})
    topics.send([live("on")])
    service.wait_for(lambda status: status["destinations"][0]["problem"])
    topics.send([live("on", False)])
    service.wait_for(lambda status: status["destinations"][0]["waiting"] == 2)
    service.kill()
    server.answer = lambda post: None
    service.start()
    wait_for(lambda: ("on", "resolved") in sequence(server.taken("/all")), "its end")

    posts = [post for post in server.posts if "/all" in post.path and post.status == 200]
    assert [post.json for post in posts[3:]] == plant.by_entity(
        json.loads(own.value) for own in topics.messages("alerts") if own.key
    )["on"]
    assert sorted(post.body for post in posts[:3]) == sorted(own.value for own in on_kafka)
    assert len(posts) == len({post.headers["webhook-id"] for post in posts}) == 5
    assert {post.path for post in posts} == {f"/all/{SECRET}?sp=%2Fa%2Cb"}
    assert [Webhook(KEY).verify(post.body, post.headers) for post in posts] == server.taken("/all")
    assert sequence(server.taken("/east")) == [("east-1", "firing")]
    counts = destinations(service, lambda own: own["delivered"] in (1, 5))["webhook 1"]
    assert (counts["delivered"], counts["too_old"], counts["set_aside"]) == (5, 2, 0)
    assert "older than --max-alert-age" in " ".join(service.get("/status")["notices"])
    assert 'destination_delivered_total{destination="east"} 1.0' in str(service.request("/metrics"))


def test_a_refusal_blocks_nothing_and_no_secret_shows(embedded, services, server):
    answers = {"malformed": [(400, {})], "unknown": [(404, {})] * 99}
    answers["busy"] = [(429, {"Retry-After": "3"})]

    def answer(post):
        if "/moved" in post.path:
            return 307, {"Location": "/elsewhere"}
        waiting = answers.get(post.json["entity"])
        return waiting.pop() if waiting else None

    server.answer = answer
    addresses = [f"http://user:{SECRET}@{server.host}/{path}/{SECRET}" for path in ("a", "moved")]
    topics, env = Topics(embedded), {"QARMA_WEBHOOK": ",".join(addresses)}
    service = trained(services(topics, *plant.FLAGS, env=env))
    for pump in ("malformed", "unknown", "busy", "fine"):
        topics.send([live(pump)])
        wait_for(lambda: pump in {post.json["entity"] for post in server.posts})  # noqa: B023
    topics.send([live("malformed", False)])

    wait_for(lambda: len(server.taken()) == 3, "the others")
    found = destinations(service, lambda own: own["name"] == "webhook 2" or not own["waiting"])
    assert sorted(sequence(server.taken())) == [
        ("busy", "firing"),
        ("fine", "firing"),
        ("malformed", "resolved"),
    ]
    assert [re.sub(r"alert \w+ ", "", own) for own in found["webhook 1"]["latest_set_aside"]] == [
        "of unknown: 404 Not Found",
        "of malformed: 400 Bad Request",
    ]
    own_posts = [post for post in server.posts if "/a/" in post.path]
    busy = next(at for at, post in enumerate(own_posts) if post.status == 429)
    assert own_posts[busy + 1].time - own_posts[busy].time >= 3
    assert not any("elsewhere" in post.path for post in server.posts)
    assert found["webhook 2"]["set_aside"] == 0
    assert "redirects are not followed" in found["webhook 2"]["problem"]

    service.wait_for(lambda status: "2 messages are set aside" in " ".join(status["notices"]))
    page = service.request("/")[2].decode()
    assert "cannot deliver to webhook 2" in page and "webhook 1 refused" in page
    told = qarma("status", "--http", service.address).stdout
    assert "webhook 1: 3 delivered, 0 waiting, 2 set aside" in told
    shown = [page, told, service.log, *(str(service.request(p)) for p in ("/status", "/metrics"))]
    shown += [str(own.value) for role in ("state", "control") for own in topics.messages(role)]
    assert not any(SECRET in text or server.host in text for text in shown)


def test_nothing_is_lost_or_repeated_when_workers_come_and_go(apache, services, server):
    topics, expected = Topics(apache), []
    topics.create("alerts", 2)

    def flags(token):
        return *plant.FLAGS, "--webhook", f"{server.url}/{token}"

    def fault(*pumps):
        topics.send(live(p, failing, ago=-n) for p in pumps for n, failing in enumerate((1, 0)))
        expected.extend((pump, status) for pump in pumps for status in ("firing", "resolved"))

    def wait_until_sent():
        wait_for(lambda: len(topics.messages("alerts")) >= len(expected) + 1, every=0.5)

    first, second = trained(services(topics, *plant.FLAGS)), services(topics, *flags("new"))
    topics.send([live("before")])
    first.settle(401)
    first.stop()

    # Its token has expired. The worker is killed, and comes back with a new token and no folder.
    server.answer = lambda post: (401, {}) if "old" in post.path else None
    first.start(*flags("old"))
    fault("a", "b", "c")
    wait_until_sent()
    destinations(first, lambda own: own["waiting"] == 6 and own["problem"])
    first.kill()
    shutil.rmtree(first.folder)
    second.start()
    wait_for(lambda: len(server.taken()) == 6, "the backlog")
    spread([second, first.start(*flags("new"), ready=False)])

    # The worker that delivers is stopped while a slow answer is on its way.
    leader, is_asked = spread([first, second]), threading.Event()
    server.answer = lambda post: is_asked.set() or time.sleep(0.7)
    fault("d", "e")
    assert is_asked.wait(60)
    leader.stop()
    wait_until_sent()
    wait_for(lambda: len(server.taken()) >= len(expected), "the rest")
    other = second if leader is first else first
    assert destinations(other, lambda own: own["delivered"] >= 10)["webhook 1"]["delivered"] == 10
    assert sorted(sequence(server.taken()), key=lambda pair: pair[0]) == expected

    # A repeat is known to a new leader too; and what Kafka has dropped meanwhile is told of.
    repeats = topics.messages("alerts")
    for own in repeats:
        topics.send([own.value], "alerts", key=own.key)
    server.answer = lambda post: (503, {}) if post.json["entity"] == "f" else None
    fault("f")
    destinations(other, lambda own: own["problem"] and own["waiting"] == 2)
    other.stop()
    topics.age_out("alerts")
    other.start().wait_for(lambda status: "aged out of the alerts" in " ".join(status["notices"]))
    assert destinations(other)["webhook 1"]["lost"] == 2 and len(server.taken()) == 10


def test_people_get_words_reminders_and_one_summary_of_a_storm(embedded, services, tmp_path):
    flags = ["--timezone", "Asia/Tokyo", "--page-url", "https://plant.example.com/qarma/"]
    mailbox, topics = Mailbox(), Topics(embedded)
    (tmp_path / "qarma.toml").write_text(
        f'notify = "{mailbox.address()}"\n[[route]]\nnotify = "{mailbox.address()}"\n'
        'entity = ["ignored", "answered"]\nremind_after = "4s"\n'
    )
    service = trained(services(topics, *plant.FLAGS, *flags, "--config", tmp_path / "qarma.toml"))
    topics.send([reading := live("pump 7", ago=120) | {"heat": 99.123456}])
    destinations(service, lambda own: own["problem"])  # the mail server is down

    with mailbox:
        (mail,) = wait_for(lambda: mailbox.mails, "the mail")
        local = datetime.fromtimestamp(reading["time"], ZoneInfo("Asia/Tokyo"))
        lines = mail.get_content().splitlines()
        assert mail["Subject"] == "pump 7 needs attention"
        assert lines[0] == "Machine: pump 7" and lines[1].startswith(f"Time: {local:%F %H:%M}")
        assert re.fullmatch(r"Reason: When heat is at least .* then failure is .*\.", lines[2])
        assert "Values: heat is 99.1 and shake is 99" in lines
        assert re.fullmatch(r"Risk: .* in 10 such cases were failures\.", lines[-3])
        assert lines[-1] == "https://plant.example.com/qarma/view/entities/pump%207"

        topics.send([live("answered"), live("ignored"), live("pump 7", False)])
        service.settle(404)
        (answered,) = service.get("/entities/answered")["alerts"]
        service.post(f"/alerts/{answered['id']}/acknowledge")
        wait_for(lambda: mailbox.subjects.count("ignored still needs attention") == 2, "reminders")
        service.post("/entities/ignored/snooze", **{"for": "1h"})
        assert set(mailbox.subjects[1:]) == {
            "answered needs attention",
            "ignored needs attention",
            "ignored still needs attention",
            "pump 7: the alert has ended",
        }

        topics.send(live(f"storm-{number}") for number in range(300))
        wait_for(lambda: "300 new alerts" in mailbox.subjects[-1], "the summary")
        destinations(service)
        assert not any("storm" in subject for subject in mailbox.subjects)
        assert "The page has 285 more." in mailbox.mails[-1].get_content()


def test_people_can_be_warned_of_silence_and_of_a_candidate(embedded, services):
    about = ["--notify-about", "sensors", "--notify-about", "candidates", "--promote", "manual"]
    with Mailbox() as mailbox:
        topics = Topics(embedded)
        service = trained(services(topics, *plant.FLAGS, "--notify", mailbox.address(), *about))
        wait_for(lambda: mailbox.mails, "the mail")
        assert mailbox.mails[0].get_content().strip().endswith("/view/alert-set")
        service.post("/candidate/approve")
        readings = [live("pump-0", False, ago=60 * minutes) for minutes in range(30, 0, -1)]
        for reading in readings[10:]:
            del reading["heat"]
        topics.send(readings)
        wait_for(lambda: len(mailbox.mails) == 2, "the warning")
        service.stop()
        service.start()
        topics.send(own | {"entity": "pump-1"} for own in readings)
        wait_for(lambda: len(mailbox.mails) >= 3, "the next warning")
        assert service.get("/status")["silent_entities"] == 18  # those of the backfill
    assert mailbox.subjects == [
        "new alert rules wait for approval",
        "heat on pump-0 is silent",
        "heat on pump-1 is silent",
    ]
    assert "on the machine pump-0 has been silent since 20" in mailbox.mails[1].get_content()


def test_people_can_be_warned_of_a_stuck_sensor(embedded, services):
    with Mailbox() as mailbox:
        flags = "--notify", mailbox.address(), "--notify-about", "sensors"
        topics = Topics(embedded)
        trained(services(topics, *plant.FLAGS, *flags))
        topics.send(
            live("pump-new", False, ago=60 * (60 - n))
            | {"heat": n % 7 if n < 40 else 3, "shake": n % 5}
            for n in range(60)
        )
        wait_for(lambda: mailbox.mails, "the warning")
    assert mailbox.subjects == ["heat on pump-new is stuck"]
    assert "cannot be trusted there" in mailbox.mails[0].get_content()
