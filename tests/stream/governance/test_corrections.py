"""A team corrects the record and answers alerts, and the service reads it as a backtest does."""

import shutil

from qarma.core import backtest, mine
from qarma.core.events.times import time_json
from tests.support import plant
from tests.support.commands import qarma
from tests.support.service import Topics, spread
from tests.support.waiting import wait_for

HOUR, START = 3600, plant.START
OPTIONS = {"target": "failure>=1", "horizon": "3h", "levels": 4}
FLAGS = ("--target", "failure>=1", "--horizon", "3h", "--levels", 4)


def reading(pump, hour, hot=False, **more):
    heat = (90 if hot else 50) + hour * 7 % 5
    return {"entity": pump, "time": START + hour * HOUR, "heat": heat, "rpm": 900} | more


def failure(pump, hour, **more):
    return {"entity": pump, "time": START + hour * HOUR + 60, "failure": 1} | more


def lives(pumps, first, end):
    """Each pump fails every 20 hours, after three hot readings."""
    events = []
    for hour in range(first, end):
        for pump in pumps:
            events += [reading(pump, hour, hour % 20 in (8, 9, 10))]
            events += [failure(pump, hour)] * (hour % 20 == 10)
    return events


def run(service, *arguments, **more):
    return qarma(*arguments, "--http", service.address, input="", **more)


def send(service, events):
    before = service.wait_for(lambda status: status["ready"])["events"]
    service.topics.send(events)
    service.settle(before + len(events))


def at(hour, seconds=0):
    return time_json(float(START + hour * HOUR + seconds))


def test_corrections_give_the_rules_of_corrected_files_and_outlast_a_lost_folder(topics, services):
    workers = [services(topics, *FLAGS, "--checkpoint-after", "4KB").start() for _ in range(2)]
    one, other = spread(workers), workers[0]
    other = workers[1] if one is other else other
    good = lives("abcdef", 0, 60)
    lacking, mistaken = failure("a", 30), [failure("b", 3), failure("b", 3.5)]
    noise = [reading("c", hour + 0.5, hot=True) for hour in range(14, 17)]
    rig = [reading("rig", hour, hot=True) for hour in range(30)]
    send(one, [e for e in good if e != lacking] + mistaken + noise + rig)
    one.remine()
    send(one, [reading("rig", 30, hot=True)])
    assert one.get("/alerts?entity=rig")["open"]

    run(other, "record-failure", "a", "--at", at(30, 60))
    assert "the nearest are at" in run(one, "withdraw", "b", "--at", at(5), status=2).stderr
    assert at(3, 60) in run(one, "withdraw", "b", "--at", at(3.5, 60)).stdout
    run(other, "exclude", "c", "--from", at(14), "--until", at(17))
    number = other.post("/exclusions", entities=[], **{"from": at(0), "for": "9h"})["number"]
    run(one, "undo", number)
    assert "nothing was deleted" in run(one, "forget", "rig", status=2).stderr
    run(one, "forget", "rig", "--yes")
    wait_for(lambda: topics.read("alerts")[-1].get("reason") == "forgotten")

    is_excluded = lambda e: e["entity"] == "c" and 14 <= (e["time"] - START) / HOUR <= 17  # noqa: E731
    corrected = [event for event in good if not is_excluded(event)]
    expected = [rule.to_json() for rule in mine(corrected, **OPTIONS)]

    def check(service):
        service.remine()
        assert service.rules() == expected
        service.get("/entities/rig", status=404)
        assert not service.get("/alerts?entity=rig")["open"]

    check(one)
    (target,) = one.get("/targets")["targets"]
    (rule,) = target["rules"]
    assert (rule["count"], rule["antecedent_count"], rule["failures"]) == (54, 54, 18)

    send(one, mistaken + rig)  # somebody sends the old files again
    for worker in workers:
        worker.stop()
        shutil.rmtree(worker.folder)
    check(one.start())
    send(one, [reading("rig", 31)])  # a new machine of that name
    assert len(one.get("/entities/rig")["histories"]) == 1
    listed = {each["action"]: each for each in one.get("/decisions")["decisions"]}
    assert listed["undo"]["undoes"] == number and listed["withdraw"]["can_undo"]


def test_a_correction_that_cannot_be_made_says_why(embedded, services):
    service = services(Topics(embedded), *FLAGS).start()
    send(service, [reading("a", 0)])
    period = {"entities": ["a"], "from": at(1)}
    for path, body, status, error in [
        ("/entities/x/record-failure", {}, 404, "no history"),
        ("/entities/a/record-failure", {"at": "soon"}, 400, "the field at must be a time"),
        ("/entities/a/record-failure", {"at": "17"}, 400, "must be a date and time"),
        ("/entities/a/record-failure", {"at": "2999-01-01"}, 400, "in the future"),
        ("/entities/a/record-failure", {"until": at(9)}, 409, "--failure-end"),
        ("/entities/a/withdraw", {}, 404, "no failure"),
        ("/entities/a/forget", {"confirm": "b"}, 400, "confirm it by that name"),
        ("/exclusions", {"for": "1h"}, 400, "entities is missing"),
        ("/exclusions", {"entities": "a", "for": "1h"}, 400, "a list of texts"),
        ("/exclusions", period, 400, "either the end"),
        ("/exclusions", period | {"until": at(0)}, 400, "cannot end before"),
        ("/exclusions", period | {"for": "long"}, 400, "must be a duration"),
        ("/decisions/7/undo", {}, 404, "no decision"),
    ]:
        assert error in service.post(path, status, **body)["error"], (path, body)
    assert service.get("/decisions")["total"] == 0
    number = service.post("/entities/a/record-failure", at=at(2))["number"]
    assert "already" in service.post("/entities/a/record-failure", 409, at=at(2))["error"]
    service.post(f"/decisions/{number}/undo")
    service.post(f"/decisions/{number}/undo", 409)
    service.post("/entities/a/withdraw", 404)
    service.post("/entities/a/record-failure", at=at(2))
    assert at(2) in service.post("/entities/a/withdraw")["summary"]


def test_real_faults_that_are_mended_in_time_keep_the_rules_record_high(embedded, services):
    service = services(Topics(embedded), *FLAGS).start()
    send(service, lives("abc", 0, 40))
    service.remine()
    mended = [event for event in lives("abc", 40, 130) if "failure" not in event]
    send(service, mended)  # each pump's last alert is still open

    def read_record():
        (rule,) = service.get("/targets")["targets"][0]["rules"]
        return rule["since_published"]["precision"], rule["id"]

    before, rule_id = read_record()
    alerts = {alert["id"] for alert in service.topics.read("alerts")}
    assert before == 0 and len(alerts) == 15
    for alert_id in alerts:
        service.post(f"/alerts/{alert_id}/acknowledge", outcome="real_fault")
    wait_for(lambda: read_record() == (1, rule_id))

    send(service, [reading(pump, hour) for hour in range(130, 140) for pump in "abc"])
    service.remine()
    (rule,) = service.get("/targets")["targets"][0]["rules"]
    assert (rule["id"], rule["confidence"], rule["failures"]) == (rule_id, 1, 21)
    assert rule["count"] == 6 * 3 + 12 * 3 + 3 * 2

    for alert_id in alerts:
        service.post(f"/alerts/{alert_id}/acknowledge", outcome="false_alarm")
    service.remine()
    (target,) = service.get("/targets")["targets"]
    assert not target["rules"] and "answered as false alarms" in target["message"]


def test_kafka_gives_the_alerts_of_a_backtest_though_ends_come_late(topics, services, tmp_path):
    given = {"failure_end": "end", "running": "rpm>=100", "settle": "1h", "valid": "heat=0..200"}
    given |= {"lead": "1h", "timezone": "Asia/Tokyo", "derive": "rise = change(heat, 1h)"}
    past = [e | {"end": e["time"]} if "failure" in e else e for e in lives("abcd", 0, 60)]
    hot, stopped = {"hot": True}, {"hot": True, "rpm": 0}
    course = [{}, hot, {}, stopped, hot, {}, {"heat": 3276.7}, {}, *[hot] * 4, hot, hot, {}, hot]
    live = [reading("e", 100 + hour, **more) for hour, more in enumerate(course)]
    end = failure("e", 107, end="2026-01-09 23:30")  # 110.5 hours after the start, in Tokyo
    live[8:8], live[-1:-1] = [failure("e", 107)], [end]
    tested = backtest(past, test=live, **OPTIONS | given)
    tested.alert_set.save(tmp_path / "saved")
    opened = [alert["time"] for alert in tested.alerts if alert["status"] == "firing"]
    assert opened == [at(101), at(112), at(115)]

    flags = [
        word for name, value in given.items() for word in ("--" + name.replace("_", "-"), value)
    ]
    service = services(topics, *FLAGS, *flags, "--rules", tmp_path / "saved").start()
    for number, event in enumerate(live):
        send(service, [event])
        if number == 11:
            service.stop()
            service.start()
    sent = [alert | {"rules_version": 1} for alert in topics.read("alerts")]
    assert plant.by_entity(sent) == plant.by_entity(tested.alerts)
    assert "2026-01-10T04:00:00+09:00" in run(service, "status").stdout


def test_flags_change_on_a_store_without_a_fresh_start(embedded, services):
    events = [e | {"mode": e["time"] // HOUR % 3} for e in lives("abc", 0, 60)]
    events += [reading("a", hour + 0.5, hot=True, rpm=0) for hour in (1, 2, 3)]
    events += [reading("b", 4.5, heat=3276.7), failure("c", 15, back=at(19))]
    service = services(Topics(embedded), *FLAGS).start()
    send(service, events)
    service.remine()
    service.stop()
    given = {"running": "rpm>=100", "valid": "heat=0..200", "category": "mode", "lead": "1h"}
    given |= {"failure_end": "back", "merge_failures": "2h", "settle": "30m"}
    flags = [
        word for name, value in given.items() for word in ("--" + name.replace("_", "-"), value)
    ]
    service.start(*FLAGS, *flags).remine()
    expected = [rule.to_json() for rule in mine(events, **OPTIONS | given)]
    assert service.rules() == expected != []


def test_a_sensor_that_lies_is_named_with_its_rules(embedded, services):
    service = services(Topics(embedded), *FLAGS).start()
    send(service, lives("abc", 0, 60))
    service.remine()
    (rule,) = service.get("/targets")["targets"][0]["rules"]
    stuck = [reading("a", hour, heat=0) for hour in range(60, 75)]
    send(service, [*stuck, reading("b", 60, heat=-9999)])
    status = service.wait_for(lambda s: s["stuck_sensors"] and s["far_out_sensors"])
    for words in ("heat is stuck on a,", "heat is far outside its known range on b,"):
        assert any(words in notice and rule["id"] in notice for notice in status["notices"])
    metrics = service.request("/metrics")[2].decode()
    assert "qarma_stuck_sensors 1.0" in metrics and "qarma_far_out_sensors 1.0" in metrics
    send(service, [reading("a", 75), reading("b", 61)])
    service.wait_for(lambda s: not (s["stuck_sensors"] or s["far_out_sensors"]))
