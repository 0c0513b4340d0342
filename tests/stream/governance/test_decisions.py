"""A team deploys, approves and amends its alerts, on a real service."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest

from qarma.core import RuleSet, backtest
from qarma.core.base.errors import InputError
from qarma.core.options import Options
from qarma.stream.governance.deployment import load_deployment
from tests.support import drifting, plant
from tests.support.commands import qarma, write_events
from tests.support.service import Service, Topics, spread
from tests.support.waiting import wait_for

HOT = "heat >= 70 and shake >= 70 -> failure >= 1"
WITH_TOKEN = {"QARMA_TOKEN": "open-sesame"}
NOTE = '<script>alert("x")</script>\n\x1b[2J =1+1 ü'


def overloading(count, first):
    """Pumps that now also fail under a high load."""
    events = plant.readings(count, seed=first + 1, first=first)
    return [event | {"failure": event["failure"] or event["load"] >= 90} for event in events]


def run(service, *arguments, **more):
    return qarma(*arguments, "--http", service.address, env=service.env, input="", **more)


def in_force(service):
    return {rule["text"]: rule["id"] for rule in service.get("/alert-sets")["rules"]}


def actions(service):
    return [each["action"] for each in reversed(service.get("/decisions")["decisions"])]


def probe(service, *events):
    """Send readings, and return the open alerts of their entities."""
    taken = service.wait_for(lambda status: status["ready"])["events"]
    service.topics.send(events)
    service.settle(taken + len(events))
    return [a for e in events for a in service.get(f"/alerts?entity={quote(e['entity'])}")["open"]]


@pytest.fixture(scope="module")
def saved(compiled, tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    past = write_events(folder / "past.jsonl", plant.readings(1500))
    qarma("backtest", past, *plant.FLAGS, "--save", folder / "alerts.qarma")
    return folder / "alerts.qarma"


def train(service):
    """Start it, and return the readings that it has learned from."""
    service.start().topics.send(events := plant.readings(800))
    service.remine()
    return events


@pytest.fixture(scope="module")
def trained(compiled, embedded, tmp_path_factory):
    """A service with a token, that has learned one alert rule by itself."""
    folder = tmp_path_factory.mktemp("trained")
    service = Service(Topics(embedded), folder / "worker", *plant.FLAGS, env=WITH_TOKEN)
    try:
        train(service)
        yield service
    finally:
        service.kill()
    assert "Traceback" not in service.log, service.log


@pytest.mark.slow
def test_a_file_that_cannot_serve_is_refused_before_anything_starts(saved, tmp_path):
    flags = ("--rules", saved, *plant.FLAGS, "--horizon", "2d", "--open-after", 2)
    said = qarma("serve", *flags, cwd=tmp_path, status=2).stderr
    assert "--horizon is not set in the set and 2d in the service" in said
    assert "--open-after is 1 in the set and 2 in the service" in said
    assert not list(tmp_path.iterdir())

    (tmp_path / "cut").write_bytes(saved.read_bytes()[:-5])
    RuleSet.load(saved)[:0].save(tmp_path / "empty")
    for name, words in {"missing": "cannot read", "cut": "damaged", "empty": "0 rules"}.items():
        with pytest.raises(InputError, match=words):
            load_deployment(str(tmp_path / name), Options.of(**plant.OPTIONS))


def test_from_deployment_to_rollback_across_workers_and_lost_folders(saved, topics, services):
    topics.create_all()
    topics.send([plant.reading("first", 0, failing=True)])
    one = services(topics, *plant.FLAGS, "--rules", saved).start()
    two = services(topics, *plant.FLAGS).start(ready=False)
    one.settle(1)
    (first,) = topics.read("alerts")
    assert (first["entity"], first["rules_version"], first["rules"][0]["text"]) == ("first", 0, HOT)
    spread([one, two])
    assert two.remine()["candidate"] is None and list(in_force(two)) == [HOT]

    # The plant changes, and the new set waits in shadow.
    topics.send(overloading(1200, first=0))
    candidate = one.remine()["candidate"]
    later = overloading(400, first=1200)
    topics.send(later)
    assert two.remine()["candidate"] == candidate
    (target,) = two.get("/candidate")["candidate"]["targets"]
    (added,) = target["added"]
    assert (added["text"], target["removed"]) == ("load >= 90 -> failure >= 1", [])
    failures = sum(event["failure"] for event in later)
    hot = sum(event["heat"] >= 70 and event["shake"] >= 70 for event in later)
    counts = {name: (s["tp"], s["fn"], s["fp"]) for name, s in target["shadow"].items()}
    assert counts == {"candidate": (failures, 0, 0), "in_force": (hot, failures - hot, 0)}
    assert f"{hot} of {failures}" in run(one, "candidate").stdout
    assert {rule["text"] for alert in topics.read("alerts") for rule in alert["rules"]} == {HOT}

    assert candidate in one.post("/candidate/approve", 409, candidate="stale")["error"]
    assert "alert set 2" in run(two, "approve", candidate, "--note", "fine").stdout
    assert one.get("/status")["alert_set"] == 2
    one.settle(1601)
    loaded = probe(two, *({"entity": f"loaded-{n}", "load": 95} for n in range(8)))
    assert [alert["rules"][0]["id"] for alert in loaded] == [added["id"]] * 8

    # Two people decide the same at once, on two workers.
    pin = f"/rules/{first['rules'][0]['id']}/pin"
    with ThreadPoolExecutor() as pool:
        assert sorted(pool.map(lambda w: w.request(pin, "POST")[0], [one, two])) == [200, 409]
    one.post(f"/alerts/{loaded[0]['id']}/acknowledge", outcome="false_alarm", note=NOTE)
    two.post("/entities/repaired/snooze", **{"for": "1d"})
    two.post("/rules", text="shake >= 500", accept=True)
    assert "alert set 1" in run(one, "rollback").stdout
    one.remine()
    paths = ("/decisions", "/alert-sets", "/snoozes", "/alerts?entity=loaded-0")
    before = [one.get(path) for path in paths]
    assert [two.get(path) for path in paths] == before

    for worker in (one, two):
        worker.stop()
        shutil.rmtree(worker.folder)
    one.start().settle(1609)
    assert [one.get(path) for path in paths] == before
    assert actions(one) == [
        *("promote", "deploy", "approve", "pin", "acknowledge", "snooze", "add", "rollback")
    ]
    events = [plant.reading("repaired", 0, failing=True), {"entity": "new", "load": 95}]
    assert [a["entity"] for a in probe(one, *events, {"entity": "x", "shake": 500})] == ["x"]
    assert one.get(f"/rules/{added['id']}")["feedback"]["false_alarms"] == 1

    # Neither the same file nor a retention undoes a decision: the folder has a copy of them.
    one.post("/alert-sets/rollback", set=2)
    before = one.get("/decisions")
    one.stop()
    topics.age_out("settings", before=5)
    assert one.start().get("/status")["alert_set"] == 2 and "was deployed before" in one.log
    two.start(ready=False).wait_for(lambda status: status["alert_set"])
    assert one.get("/decisions") == two.get("/decisions") == before


def test_a_disabled_rule_stays_away_and_its_alerts_can_still_be_read(embedded, services):
    def failing_from(level, first):
        return [e | {"failure": e["heat"] >= level} for e in plant.readings(600, first, first)]

    service = services(Topics(embedded), *plant.FLAGS).start()
    service.topics.send(failing_from(85, 0))
    service.remine()
    ((text, rule_id),) = in_force(service).items()
    (alert,) = probe(service, {"entity": "hot", "heat": 99})
    assert text in run(service, "disable", rule_id).stdout
    assert "disabled" in service.get("/status")["waiting_for"]

    service.topics.send(failing_from(75, 600) + failing_from(75, 1200))
    service.remine()
    sets = service.get("/alert-sets")
    (back,) = sets["suppressed"]
    assert (back["text"], back["resembles"]) == ("heat >= 75 -> failure >= 1", rule_id)
    assert sets["rules"] == probe(service, {"entity": "hotter", "heat": 99}) == []
    assert rule_id in service.post(f"/rules/{back['id']}/enable", 409)["error"]
    assert back["id"] in run(service, "sets").stdout

    service.post(f"/rules/{rule_id}/enable")
    assert list(in_force(service)) == [back["text"]]
    assert service.post("/alert-sets/rollback")["set"] == 1
    assert service.remine()["candidate"] and list(in_force(service)) == [text]
    service.post("/candidate/approve")
    assert not service.get("/alert-sets")["awaits_approval"]

    # The first rule is too rare for this support, so it is no longer mined either.
    service.stop()
    service.start(*plant.FLAGS, "--support", 0.18).remine()
    assert rule_id not in {rule["id"] for rule in service.rules()}
    retired = service.get(f"/rules/{rule_id}")
    assert alert["rules"][0].items() <= retired.items() and not retired["alerting"]
    assert retired["current"]["count"] > retired["count"]


def test_a_deployed_set_brings_its_derived_items(embedded, services, tmp_path):
    past, coming = drifting.split(drifting.readings(machines=12), 140)
    result = backtest(past, test=coming, **drifting.OPTIONS, derive="auto")
    assert result.alert_set.derived
    result.alert_set.save(tmp_path / "alerts.qarma")
    flags = (*drifting.FLAGS, "--derive", "auto", "--rules", tmp_path / "alerts.qarma")
    service = services(Topics(embedded), *flags).start()
    service.topics.send(coming)
    service.settle(len(coming))
    firing = [f for f in result.alert_set.fire(coming) if len(f.rules)]
    opened = [a for a in service.topics.read("alerts") if a["status"] == "firing"]
    assert {(a["entity"], a["time"]) for a in opened} <= {(f.entity, f.time) for f in firing}
    assert {a["entity"] for a in opened} == {f.entity for f in firing} != set()

    rule = result.alert_set[0]
    service.remine()
    trial = service.post("/rules", text=rule.text)
    assert trial["rule"]["id"] == rule.id and trial["record"]["failures_caught"]
    assert set(in_force(service).values()) == {rule.id for rule in result.alert_set}


def test_a_typed_rule_shows_its_record_before_it_is_added(embedded, services):
    # It counts every reading, so it cannot share a service with tests that send some.
    trained = services(Topics(embedded), *plant.FLAGS, env=WITH_TOKEN)
    events = train(trained)
    fired = [event["failure"] for event in events if event["heat"] >= 90 and event["load"] <= 10]
    text, before = "Load <= 10 and heat >= 90", actions(trained)
    trial = trained.post("/rules", text=text)
    assert (trial["record"]["tp"], trial["record"]["fp"]) == (sum(fired), fired.count(False))
    assert (trial["in_force"]["fp"], trial["with_rule"]["fp"]) == (0, fired.count(False))
    shown = run(trained, "add-rule", text)
    assert "wrong more often than right" in shown.stdout and "not added" in shown.stderr
    assert actions(trained) == before

    run(trained, "add-rule", text, "--yes")
    (alert,) = probe(trained, {"entity": "idle", "heat": 95, "load": 0})
    rule_id = trial["rule"]["id"]
    assert [rule["id"] for rule in alert["rules"]] == [rule_id]
    trained.remine()
    listed = {rule["id"]: rule for rule in trained.get("/targets")["targets"][0]["rules"]}
    assert listed[rule_id]["typed"] and listed[rule_id]["failures"] == sum(fired)
    run(trained, "unpin", rule_id)
    assert list(in_force(trained)) == [HOT]
    assert trained.get(f"/rules/{rule_id}")["text"] == alert["rules"][0]["text"]


def test_a_rule_that_only_an_old_alert_names_can_be_read(trained):
    """As after an upgrade, when no decision holds the alert sets of the past."""
    alerts = plant.expected_alerts(overloading(600, first=0), [{"entity": "old", "load": 95}])
    trained.topics.send(alerts, "alerts")
    (rule,) = alerts[0]["rules"]
    found = trained.get(f"/rules/{rule['id']}")
    assert rule.items() <= found.items() and found["current"]["confidence"] < 0.5


def test_a_limit_that_no_reading_has_reached_can_be_added(trained):
    rule = trained.post("/rules", text="load > 1000", accept=True)["rule"]
    assert (rule["antecedent_count"], rule["confidence"]) == (0, 0)
    assert "n/a" in run(trained, "rules", "--alerting").stdout
    for page in ("/", "/?alerting=true", f"/view/rules/{rule['id']}"):
        assert trained.request(page)[0] == 200
    events = [{"entity": f"load-{load}", "load": load} for load in (1000, 1001)]
    assert [alert["entity"] for alert in probe(trained, *events)] == ["load-1001"]
    trained.post(f"/rules/{rule['id']}/unpin")


def test_a_mined_rule_can_be_pinned(trained):
    mined = next(rule for rule in trained.rules() if rule["text"] != HOT)
    run(trained, "pin", mined["id"])
    assert mined["id"] in trained.get("/rules")["alerting"]
    (listed,) = [r for r in trained.get("/targets")["targets"][0]["rules"] if r["pinned"]]
    assert (listed["id"], listed["failures"]) == (mined["id"], mined["count"])
    trained.post(f"/rules/{mined['id']}/unpin")


def test_an_outcome_counts_once_in_its_rules_record_and_notes_stay_text(trained):
    name = "a/b ü"
    (alert,) = probe(trained, plant.reading(name, 0, failing=True))
    rule = f"/rules/{alert['rules'][0]['id']}"
    run(trained, "acknowledge", alert["id"], "--note", NOTE, "--by", "Ann")
    assert trained.get(rule)["feedback"] == {"acknowledged": 1, "real_faults": 0, "false_alarms": 0}
    trained.post(f"/alerts/{alert['id']}/acknowledge", outcome="false_alarm")
    trained.post(f"/alerts/{alert['id']}/acknowledge", outcome="real_fault")
    (seen,) = trained.get(f"/entities/{quote(name, safe='')}")["alerts"]
    said = seen["acknowledgement"]
    assert {"outcome": "real_fault", "note": "", "by": ""}.items() <= said.items()
    assert [(each["outcome"], each["note"], each["by"]) for each in said["findings"]] == [
        *((None, NOTE, "Ann"), ("false_alarm", "", ""), ("real_fault", "", ""))
    ]

    # One that has resolved is found in the alerts topic.
    (past,) = probe(trained, plant.reading("past", 0, failing=True))
    assert probe(trained, plant.reading("past", 1, failing=False)) == []
    trained.topics.send([f"not ours {past['id']}".encode(), [past["id"]]], "alerts")
    run(trained, "acknowledge", past["id"], "--outcome", "false-alarm")
    assert trained.get(rule)["feedback"] == {"acknowledged": 2, "real_faults": 1, "false_alarms": 1}

    listed, status = run(trained, "decisions").stdout, run(trained, "status").stdout
    assert "<script>" in listed and "\x1b" not in listed
    assert "ready" in status and "0 messages to read" in status and "Alert set 1: 1 rule" in status
    (line,) = [line for line in status.splitlines() if alert["id"] in line]
    assert all(words in line for words in (name, "real fault", HOT, "heat = 99"))


def test_a_snooze_ends_by_itself_or_when_asked(trained):
    assert "check the spelling" in run(trained, "snooze", "shop", "--for", "8h").stderr
    assert probe(trained, plant.reading("shop", 0, failing=True)) == []
    assert [each["entity"] for each in trained.get("/snoozes")["snoozes"]] == ["shop"]
    run(trained, "unsnooze", "shop")
    *_, snooze, _ = trained.topics.messages("settings")
    trained.topics.send([b"not ours", snooze.value], "settings")  # a copy that comes late
    assert "not snoozed" in trained.post("/entities/shop/unsnooze", 409)["error"]
    assert len(probe(trained, plant.reading("shop", 1, failing=True))) == 1

    trained.post("/entities/brief/snooze", **{"for": "1ms"})
    wait_for(lambda: not trained.get("/snoozes")["snoozes"], "the snooze to end")
    assert len(probe(trained, plant.reading("brief", 0, failing=True))) == 1


@pytest.mark.parametrize(
    ("path", "body", "status", "words"),
    [
        ("/rules", {}, 400, "text is missing"),
        ("/rules", {"text": "haet >= 1", "accept": True}, 400, "did you mean 'heat'"),
        ("/rules", {"text": "failure >= 1", "accept": True}, 400, "is a target"),
        ("/rules", {"text": "heat >= 1 -> leak", "accept": True}, 400, "no target 'leak'"),
        ("/rules", {"text": "heat >= 1", "accept": "no"}, 400, "true or false"),
        ("/rules/0000000000000000/pin", {}, 404, "no rule"),
        ("/rules/1/disable", {"nte": ""}, 400, "did you mean 'note'"),
        ("/alerts/0000000000000000/acknowledge", {}, 404, "no alert"),
        ("/alerts/1/acknowledge", {"outcome": "maybe"}, 400, "real_fault or false_alarm"),
        ("/entities/a/snooze", {"for": "8"}, 400, "such as 30m"),
        ("/entities/a/snooze", {"for": "3M"}, 400, "minutes or months?"),
        ("/entities/a/snooze", {"for": "1h", "seen": -1}, 400, "at least 0"),
        ("/entities/a/snooze", {"for": "1h", "seen": 10**9}, 409, "no decision 1000000000"),
        ("/exclusions", {"entities": [], "for": "3M"}, 400, "minutes or months?"),
        ("/entities/a/snooze", {"for": "9999d"}, 400, "at most 366 days"),
        ("/entities/a/snooze", {"for": "1h", "note": "x" * 2001}, 400, "limit is 2,000"),
        ("/entities/a/unsnooze", {}, 409, "not snoozed"),
        ("/candidate/approve", {}, 409, "no candidate"),
        ("/alert-sets/rollback", {}, 409, "no earlier"),
        ("/alert-sets/rollback", {"set": 7}, 404, "no alert set 7"),
        ("/alert-sets/rollback", [], 400, "JSON object"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(trained, path, body, status, words):
    before = trained.get("/decisions")
    code, _, answer = trained.request(path, "POST", body=json.dumps(body).encode())
    assert code == status and words in json.loads(answer)["error"]
    assert trained.get("/decisions") == before


def test_writes_need_the_token_and_refuse_other_sites(trained):
    described, before = trained.get("/openapi.json")["paths"], trained.get("/decisions")
    token, rule_id = {"Authorization": "Bearer open-sesame"}, in_force(trained)[HOT]
    writes = [p for p, methods in described.items() if "requestBody" in methods.get("post", {})]
    assert len(writes) == 17
    for path in (path.replace("{id}", rule_id) for path in writes):
        for headers, expected in (
            ({}, 401),
            (token | {"Origin": "http://other.example"}, 403),
            (token | {"Sec-Fetch-Site": "same-site", "Sec-Fetch-Mode": "navigate"}, 403),
            (token | {"Content-Type": "text/plain"}, 415),
        ):
            assert trained.request(path, "POST", headers, b"{}")[0] == expected, (path, headers)
    assert trained.get("/decisions") == before
    own = token | {"Origin": trained.url, "Sec-Fetch-Site": "same-origin"}
    assert trained.request("/rules", "POST", own, b'{"text": "heat >= 1"}')[0] == 200
