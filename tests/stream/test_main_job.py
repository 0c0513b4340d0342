"""From events on Kafka to rules and alerts."""

import csv
import json
import re

from tests.support import plant
from tests.support.brokers import is_listening
from tests.support.commands import mined, qarma, write_events
from tests.support.service import Topics
from tests.support.waiting import has_ended, wait_for


def test_ai4i_from_a_plain_producer_to_a_plain_consumer(data, topics, services, tmp_path):
    with (data / "ai4i2020/ai4i2020.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    sensors, label = list(rows[0])[3:8], "Machine failure"
    events = [
        {"UDI": int(row["UDI"])} | {n: float(row[n]) for n in [*sensors, label]} for row in rows
    ]
    train = [event for event in events if event["UDI"] % 10 < 7]
    test = [event for event in events if event["UDI"] % 10 >= 7]
    failed = {str(event["UDI"]) for event in test if event.pop(label)}
    flags = ("--entity", "UDI", "--target", f"{label}>=1")
    service = services(topics, *flags).start()
    assert service.get("/status")["rules_version"] == 0

    topics.send(train)
    assert service.remine()["histories"] == 7000
    rules = service.rules()
    assert rules == mined(write_events(tmp_path / "train.jsonl", train), *flags)

    topics.send(test)
    service.settle(10_000)
    alerts = topics.read("alerts")
    right = sum(alert["entity"] in failed for alert in alerts)
    assert right > len(failed) / 2 and right > len(alerts) / 2
    alerting = service.get("/rules?alerting=true")["rules"]
    for alert in alerts:
        assert (alert["status"], alert["target"]) == ("firing", f"{label}>=1")
        assert alert["rules"][0]["id"] in {rule["id"] for rule in alerting}
        assert {c["item"] for rule in alert["rules"] for c in rule["if"]} == alert["values"].keys()
        assert alert["values"].items() <= events[int(alert["entity"]) - 1].items()

    labelled = [event | {label: str(event["UDI"]) in failed} for event in test]
    held_back = write_events(tmp_path / "test.jsonl", labelled)
    expected = tmp_path / "alerts.jsonl"
    qarma("backtest", tmp_path / "train.jsonl", "--test", held_back, *flags, "--alerts", expected)
    # Without a time, an alert's id comes from the event's place in the topic or in the file.
    from_kafka, from_file = (
        sorted((alert | {"id": None} for alert in sent), key=lambda alert: alert["entity"])
        for sent in (alerts, map(json.loads, expected.read_text().splitlines()))
    )
    assert from_kafka == from_file

    service.remine()  # the readings without a label must not count as healthy
    assert service.rules() == rules


def test_alerts_equal_the_backtests_and_a_restart_repeats_none(any_topics, services):
    topics, train = any_topics, plant.readings(1500)
    test = plant.readings(1000, seed=1, first=1500, labelled=False)
    service = services(topics, *plant.FLAGS).start()
    topics.send(train)
    service.remine()
    topics.send(test[:500])
    assert service.settle(2000)["open_alerts"] > 0

    service.stop()
    topics.send(test[500:])
    status = service.start().settle(2500)
    assert (status["rules_version"], status["histories"]) == (1, 2500)
    assert service.rules() == plant.expected_rules(train)
    alerts, expected = topics.read("alerts"), plant.expected_alerts(train, test)
    assert len(alerts) == len(expected) > 100
    assert plant.by_entity(alerts) == plant.by_entity(expected)
    assert all(m.key.decode() == json.loads(m.value)["entity"] for m in topics.messages("alerts"))

    service.stop()
    assert "2,500 histories" in qarma("check", "--data-dir", service.folder).stdout


def test_remines_after_enough_events_and_on_a_timer(embedded, services):
    counted = services(Topics(embedded), *plant.FLAGS, "--remine-after", 300).start(ready=False)
    timed = services(Topics(embedded), *plant.FLAGS, "--remine-every", "1s").start()
    counted.wait_until_ready().topics.send(plant.readings(299))
    timed.topics.send(plant.readings(299))
    timed.wait_for(lambda status: status["rules"])
    assert counted.settle(299)["rules_version"] == 0
    counted.topics.send(plant.readings(1, first=299))
    assert counted.wait_for(lambda status: status["rules"])["rules_version"] == 1


def test_the_commands_around_an_embedded_broker(services, tmp_path):
    service = services(None, *plant.FLAGS, "--embedded-port", 0).start()
    broker = re.search(r"embedded broker is at (\S+); it is for trials only", service.log)[1]
    events = plant.readings(600)
    qarma("produce", write_events(tmp_path / "past.jsonl", events), "--broker", broker)
    assert "rule set 1:" in qarma("remine", "--wait", "--http", service.address).stdout
    listed = qarma("rules", "--http", service.address, "--format", "jsonl").stdout.splitlines()
    assert list(map(json.loads, listed)) == plant.expected_rules(events)
    assert "-> failure >= 1" in qarma("rules", "--http", service.address, "--alerting").stdout

    hot = json.dumps(plant.reading("pump-x", 0, failing=True))
    qarma("produce", "-", "--broker", broker, input=hot)
    assert (
        json.loads(qarma("alerts", "--broker", broker, "--limit", 1).stdout)["entity"] == "pump-x"
    )

    service.stop()
    assert not is_listening(int(broker.split(":")[1]))
    status = service.start().settle(601)
    assert (status["rules_version"], status["open_alerts"]) == (1, 1)

    children = service.descendants()
    service.kill()
    assert children
    wait_for(lambda: all(map(has_ended, children)), "the broker to stop")


def test_predicts_from_failures_that_come_late_and_out_of_order(topics, services):
    readings = plant.readings(3000, labelled=False)
    failures = [
        {"entity": event["entity"], "time": event["time"] + 90, "fault": kind}
        for event in reversed(readings)
        for kind, sensor in (("burn", "heat"), ("crack", "shake"))
        if event[sensor] >= 95
    ]
    options = {"target": ["fault=burn", "fault=crack"], "horizon": "2m"}
    service = services(
        topics, "--target", "fault=burn", "--target", "fault=crack", "--horizon", "2m"
    )
    service.start().topics.send(readings + failures[:1])
    waiting = service.remine()["waiting_for"]
    assert "waiting for 2 failures" in waiting and "never been seen" in waiting

    topics.send(failures[1:])
    service.remine()
    assert service.rules() == plant.expected_rules(readings + failures, **options)
    topics.send([{"entity": "new", "time": plant.START, "heat": 99, "shake": 1, "load": 50}])
    service.settle(len(readings + failures) + 1)
    assert [(a["entity"], a["target"]) for a in topics.read("alerts")] == [("new", "fault=burn")]


def test_the_status_says_why_an_alert_set_was_kept(embedded, services):
    service = services(Topics(embedded), *plant.FLAGS).start()
    service.topics.send(plant.readings(900, first=10_000))
    service.remine()
    before = service.get("/rules?alerting=true")["alerting"]
    service.topics.send(e | {"failure": e["load"] >= 90} for e in plant.readings(2100, seed=1))
    (target,) = service.remine()["targets"]
    assert "kept the previous alert set" in target["message"]
    assert service.get("/rules?alerting=true")["alerting"] == before != []


def test_changes_says_which_alert_rules_changed_and_why(embedded, services):
    service = services(Topics(embedded), *plant.FLAGS).start()

    def remine_after(events):
        service.topics.send(events)
        service.remine()
        return service.get("/changes")["alert_changes"]

    (first,) = remine_after(plant.readings(900))
    assert "first rules" in first["reason"] and len(first["added"]) == 1
    assert remine_after(plant.readings(100, seed=1, first=900)) == []
    later = plant.readings(2000, seed=2, first=1000)
    (change,) = remine_after(e | {"failure": e["failure"] or e["load"] >= 90} for e in later)
    (added,) = change["added"]
    assert (added["text"], change["removed"]) == ("load >= 90 -> failure >= 1", [])
    assert "more than noise" in change["reason"] and change["reason"] in service.log
    assert service.get(f"/rules/{added['id']}")["alerting"]


def test_events_alerts_and_dead_letters_on_topics_of_the_users_own(embedded, services):
    topics, own = Topics(embedded), Topics(embedded)
    flags = [f"--{name}-topic={own.name(name)}" for name in ("events", "alerts", "dead-letter")]
    service = services(topics, *plant.FLAGS, *flags).start()
    own.send(plant.readings(600))
    assert service.remine()["histories"] == 600
    own.send([["no event"], plant.reading("pump-x", 0, failing=True)])
    service.settle(601)
    assert [alert["entity"] for alert in own.read("alerts")] == ["pump-x"]
    assert len(own.read("dead-letter")) == 1
