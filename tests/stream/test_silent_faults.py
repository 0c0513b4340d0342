"""Faults that nobody would be told of reach Kafka, the status, the metrics and the page."""

import shutil
import time

from tests.support import plant
from tests.support.commands import qarma
from tests.support.service import Topics, spread
from tests.support.telling import assert_told, metric, page
from tests.support.undisturbed import TRAIN, trained
from tests.support.waiting import wait_for

MINUTE, HOUR, DAY = 60, 3600, 86400
HOT, COOL = {"heat": 99, "shake": 99}, {"heat": 5, "shake": 5}


def at(entity, times, values):
    return [{"entity": entity, "time": moment, **values} for moment in times]


def send(service, *parts):
    events, before = [event for part in parts for event in part], service.get("/status")["events"]
    service.topics.send(events)
    return service.settle(before + len(events))


def list_sent(topics, entity):
    return [alert for alert in topics.read("alerts") if alert["entity"] == entity]


def test_a_fast_clock_and_a_backfill_leave_the_store_and_a_live_alert_alone(topics, services):
    now = int(time.time())
    service = services(topics, *plant.FLAGS, "--retain", "17h").start()
    shift = now - 17 * HOUR + 20 * MINUTE - plant.START
    send(service, [event | {"time": event["time"] + shift} for event in TRAIN])
    service.remine()
    send(service, at("fan", range(now - 600, now - 300, 60), HOT))
    send(service, at("fan", [now + 23 * HOUR], HOT), at("fan", [now + 23 * HOUR + 60], COOL))
    send(service, at("fan", range(now - 300, now), HOT))
    assert service.remine()["histories"] == len(TRAIN) + 307
    assert_told(service, "the clock of fan has been ahead", wrong_clocks=1)
    assert "the clock of fan has been ahead" in service.log

    send(service, at("fan", range(now - 365 * DAY, now - 364 * DAY, HOUR), COOL))
    assert_told(service, "24 histories were too old for --retain", too_old_histories_total=24)
    assert service.remine()["histories"] == len(TRAIN) + 307
    assert service.get("/alerts")["open"] == list_sent(topics, "fan") != []

    send(service, at("mill", [now - 60, now], COOL), at("mill", [now - 3 * HOUR], HOT))
    assert [(a["status"], a["late"]) for a in list_sent(topics, "mill")] == [
        ("firing", True),
        ("resolved", True),
    ]
    assert "1 machine has an open alert" in page(service)


def test_a_quiet_time_costs_no_rule_and_ends_the_alert_of_a_machine_that_is_gone(topics, services):
    service = trained(services(topics, *plant.FLAGS, "--retain", "90d"))
    rules = service.get("/rules?alerting=true")["alerting"]
    assert_told(service, "keep them for longer with --retain-failures")
    send(service, at("gone", [plant.START + DAY], HOT))
    days = range(plant.START + 2 * DAY, plant.START + 100 * DAY, DAY)
    send(service, *(at(f"pump-{n}", days, COOL | {"failure": False}) for n in range(5)))
    for _ in range(2):
        status = service.remine()
        assert (status["histories"], status["targets"][0]["positives"]) == (5 * 91, 0)
        assert service.get("/rules?alerting=true")["alerting"] == rules != []
        assert_told(service, "stay on their earlier record", open_alerts=0)
        service.stop()
        shutil.rmtree(service.folder)
        service.start()
    assert [a.get("reason") for a in list_sent(topics, "gone")] == [None, "expired"]
    assert send(service, at("pump-1", [plant.START + 100 * DAY], HOT))["open_alerts"] == 1


def test_failures_can_be_kept_for_longer(embedded, services):
    flags = (*plant.FLAGS, "--retain", "1d", "--retain-failures")
    service = services(Topics(embedded))
    assert "at least --retain 1d" in service.refusal(*flags, "1h")
    send(service.start(*flags, "50d"), TRAIN)
    for days, positives in ((10, sum(event["failure"] for event in TRAIN)), (60, 0)):
        send(service, *(at(name, [plant.START + days * DAY], COOL) for name in "ab"))
        status = service.remine()
        assert status["targets"][0]["positives"] == positives
        assert not any("--retain-failures" in notice for notice in status["notices"])


def test_an_alert_is_taken_over_and_then_closed_from_another_worker(topics, services):
    workers = [services(topics, *plant.FLAGS).start(ready=False) for _ in range(2)]
    spread(workers)
    send(workers[0], TRAIN)
    workers[0].remine()
    workers[0].post("/rules", text="load >= 200", accept=True)
    later = plant.START + DAY
    send(workers[0], at("fan", [later], HOT))
    send(workers[0], at("fan", [later + 1], COOL | {"load": 200}))
    (first,) = list_sent(topics, "fan")
    for worker in workers:
        assert_told(worker, "taken over by another rule", "load 200", taken_over_alerts=1)

    workers[1].post("/rules", text="shake >= 200", accept=True)
    workers[1].post(f"/alerts/{first['id']}/acknowledge", outcome="false_alarm")
    send(workers[0], at("fan", [later + 2], {"heat": 5, "shake": 200, "load": 5}))
    _, resolved, new = list_sent(topics, "fan")
    assert (resolved["id"], resolved["reason"]) == (first["id"], "replaced")
    assert (new["status"], new["replaces"]) == ("firing", first["id"])
    assert workers[1].get("/alerts")["open"] == [new]
    assert_told(workers[1], "new, taken over by another rule", "Another rule has taken over")

    assert "not open" in workers[0].post(f"/alerts/{first['id']}/close", 409)["error"]
    for number, worker in enumerate(workers):
        (alert,) = worker.get("/alerts")["open"]
        said = qarma("close", alert["id"], "--http", worker.address, "--note", "scrapped").stdout
        assert said == f"closed alert {alert['id']} of fan\n"
        assert worker.get("/alerts")["open"] == []
        wait_for(lambda: list_sent(topics, "fan")[-1].get("reason") == "closed")
        send(worker, at("fan", [later + 3 + number], HOT))
    assert len({alert["id"] for alert in list_sent(topics, "fan")}) == 4


def test_a_machine_is_silent_by_its_recent_pace(embedded, services):
    service, now = services(Topics(embedded), *plant.FLAGS).start(), int(time.time())
    stop = now - 5 * HOUR
    slow = range(stop - 91 * DAY, stop - DAY, 6 * HOUR)
    send(
        service,
        at("quickened", [*slow, *range(stop - DAY, stop, MINUTE)], COOL),
        at("misdated", [*range(stop - HOUR, stop, MINUTE), 946_684_800], COOL),
        at("slow", range(stop - 9 * DAY, stop + 1, 6 * HOUR), COOL),
        at("sound", range(now - HOUR, now, MINUTE), COOL),
    )
    assert_told(service, "have gone silent", "2 machines have gone silent", silent_entities=2)
    (notice,) = service.get("/status")["notices"]
    assert {"quickened", "misdated"} < set(notice.split())
    service.post("/entities/misdated/snooze", **{"for": "1h"})
    send(service, at("quickened", [now], COOL))
    service.wait_for(lambda status: not status["silent_entities"])


def test_a_typed_rule_brings_its_items_and_one_that_cannot_fire_is_told_of(embedded, services):
    derive = ("--derive", "both = heat + shake", "--derive", "twice = 2 * both")
    service = trained(services(Topics(embedded), *plant.FLAGS, *derive))
    typed = service.post("/rules", text="twice >= 1000", accept=True)["rule"]["id"]
    service.stop()
    assert service.start(*plant.FLAGS).remine()["blind_rules"] == 0
    send(service, at("fan", [plant.START], {"heat": 500, "shake": 1, "failure": True}))
    (alert,) = list_sent(service.topics, "fan")
    assert ([rule["id"] for rule in alert["rules"]], alert["values"]) == ([typed], {"twice": 1002})
    assert service.get(f"/rules/{typed}")["current"]["count"] == 1
    assert not any("may not fire" in notice for notice in service.get("/status")["notices"])

    service.stop()
    service.start(*plant.FLAGS, "--derive", "twice = load / 1000")
    assert_told(service, "may not fire as it did", blind_rules=1)


def test_a_rule_whose_sensor_never_comes_is_told_of(embedded, services):
    service = services(Topics(embedded), *plant.FLAGS).start()
    service.post("/rules", text="oil <= 1", accept=True)
    send(service, TRAIN[:100])
    assert_told(service, "rules that need oil cannot fire", "oil is silent", blind_rules=1)


def test_counters_do_not_fall_while_a_peer_is_unheard(embedded, services):
    topics, seen = Topics(embedded), set()  # on this broker, nobody takes the shards over
    workers = [services(topics, *plant.FLAGS).start(ready=False) for _ in range(2)]
    spread(workers)
    send(workers[0], TRAIN)

    def has_only_a_part(status):
        seen.add(metric(workers[0], "events_total"))
        return 0 < status["events"] < len(TRAIN)

    workers[1].kill()
    workers[0].wait_for(has_only_a_part)
    assert seen == {metric(workers[0], "events_total")} == {len(TRAIN)}
    workers[0].stop()
    workers[0].start(ready=False).wait_for(lambda status: status)
    assert metric(workers[0], "events_total") is None
