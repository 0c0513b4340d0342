"""What earlier versions stored must open, whole."""

import base64
import json
import shutil
import zipfile
from contextlib import closing
from pathlib import Path

import pytest
from kafka import TopicPartition
from pyroaring import BitMap64

from qarma.core import RuleSet
from qarma.state.alert_archive import AlertArchive
from qarma.state.database import Database
from qarma.state.deliveries import Deliveries
from tests.fixtures.make import DECIDED, DELIVERY_FLAGS, RISK_FLAGS, UNUSUAL_FLAGS, flags_of
from tests.support import plant, wearing
from tests.support.commands import qarma
from tests.support.service import Topics
from tests.support.unusual import HEAT, machine, shift

FIXTURES = sorted(Path(__file__).with_name("fixtures").glob("*.zip"))


@pytest.fixture(params=FIXTURES, ids=lambda p: p.stem)
def stored(request, tmp_path):
    with zipfile.ZipFile(request.param) as archive:
        archive.extractall(folder := tmp_path / request.param.stem)
    return folder


def narrow(found, expected):
    """Without the fields that later releases have added."""
    if isinstance(found, dict) and isinstance(expected, dict):
        return {name: narrow(found[name], expected[name]) for name in found if name in expected}
    if isinstance(found, list) and isinstance(expected, list) and len(found) == len(expected):
        return list(map(narrow, found, expected))
    return found


def count_stored(expected):
    return expected.get("stored", expected.get("events", 202))


def test_saved_rules_and_the_folder(stored):
    expected = json.loads((stored / "expected.json").read_text())
    assert [rule.to_json() for rule in RuleSet.load(stored / "saved-rules")] == expected["rules"]
    if stored.name not in ("v1", "v2"):
        rules = RuleSet.load(stored / "saved-rules").filter(antecedent="over")[:1]
        fired = rules.fire(plant.readings(200))
        assert sum(len(firing.rules) for firing in fired) == rules[0].antecedent_count
    if "alert_set" in expected:
        tested = RuleSet.load(stored / "saved-alert-set")
        assert [rule.to_json() for rule in tested] == expected["alert_set"] != []
    checked = qarma("check", "--data-dir", stored / "data").stdout
    assert f"{count_stored(expected)} histories in 2 shard(s)" in checked


def decide_more(service, expected):
    """The set that was stored is listed, and takes decisions."""
    sets, (alert,) = service.get("/alert-sets"), expected["alerts"]
    assert (sets["in_force"], sets["sets"][-1]["source"]) == (1, "learned")
    assert {rule["id"] for rule in alert["rules"]} <= {r["id"] for r in sets["sets"][-1]["rules"]}
    service.post(f"/rules/{alert['rules'][0]['id']}/pin")
    service.post("/rules", text="heat >= 500", accept=True)
    return {path: service.get(path) for path in DECIDED}


def restore_topics(stored, topics):
    dump = json.loads((stored / "topics.json").read_text())
    for topic, starts in dump["starts"].items():
        # The first release took topics with any retention, so its services must still start.
        topics.create(topic, len(starts), {} if stored.name == "v1" else {"retention.ms": "-1"})
        for number, start in enumerate(starts):
            own = [base64.b64decode(value) for n, _, value in dump["records"][topic] if n == number]
            topics.send([b"trimmed"] * start + own, topic, partition=number)
            with topics.admin() as admin:
                admin.delete_records({TopicPartition(topics.name(topic), number): start})
    return topics


def test_the_service_on_the_folder_and_then_on_the_topics_alone(stored, apache, services):
    expected = json.loads((stored / "expected.json").read_text())
    topics = restore_topics(stored, Topics(apache, stored.name))
    service = services(topics, *flags_of(stored.name))
    shutil.copytree(stored / "data", service.folder)
    decided, events = expected.get("decided", {}), expected.get("events", 202)
    for rebuilds in (False, True):
        service.start().settle(events)
        status = service.wait_for(lambda status: status["histories"] == count_stored(expected))
        assert (status["rejected"], status["lost"]) == (1, 0)
        assert service.rules() == expected["rules"]
        assert (
            narrow(service.get("/alerts")["open"], expected["alerts"]) == expected["alerts"] != []
        )
        assert service.get("/entities/pump-1")["histories"] == expected["histories"]
        assert ("rebuilding shard" in service.log) == rebuilds
        assert any("retention.ms=-1" in each for each in status["notices"]) == (stored.name == "v1")
        assert narrow({path: service.get(path) for path in decided}, decided) == decided
        if not rebuilds:
            decided = decide_more(service, expected)
            service.stop()
            shutil.rmtree(service.folder)
    topics.send([plant.reading("open", 1, failing=False)])
    service.settle(events + 1)
    (alert,) = topics.read("alerts")
    assert (alert["id"], alert["status"]) == (expected["alerts"][0]["id"], "resolved")

    if stored.name == "v1":
        service.stop()
        status = service.start(
            *flags_of(stored.name), "--derive", "both = min(heat, 1m) + shake"
        ).remine()
        assert (status["histories"], status["lost"]) == (203, 0)
        assert any("both >=" in rule["text"] for rule in service.rules())


@pytest.mark.parametrize("stored", FIXTURES[6:], ids=lambda p: p.stem, indirect=True)
def test_what_is_normal_opens_from_the_folder_and_from_the_topics_alone(stored, apache, services):
    folder = stored / "unusual"
    expected = json.loads((folder / "expected.json").read_text())
    fired = RuleSet.load(folder / "saved").fire(shift(machine("a", 2, 200), HEAT, 6, 1))
    assert [len(each.rules) for each in fired] == [0, 1]
    topics = restore_topics(folder, Topics(apache, f"{stored.name}-unusual"))
    service = services(topics, *UNUSUAL_FLAGS)
    shutil.copytree(folder / "data", service.folder)
    for rebuilds in (False, True):
        service.start().settle(263)
        assert narrow(service.get("/alerts")["open"], expected["open"]) == expected["open"] != []
        assert all(narrow(service.get(p), expected[p]) == expected[p] for p in DECIDED)
        if not rebuilds:
            service.stop()
            shutil.rmtree(service.folder)
    pardoned, healthy = shift(machine("a", 3, 150), HEAT, 6), machine("b", 60, 113)
    topics.send([*pardoned.to_dict("records"), *healthy.to_dict("records")])
    service.settle(326)
    assert [(own["entity"], own["status"]) for own in topics.read("alerts")] == [("b", "resolved")]


@pytest.mark.parametrize("stored", FIXTURES[7:], ids=lambda p: p.stem, indirect=True)
def test_risks_open_from_the_folder_and_from_the_topics_alone(stored, apache, services):
    folder = stored / "risks"
    expected = json.loads((folder / "expected.json").read_text())
    (alert,), (near,) = expected["open"], expected["near"]
    assert alert["risk_values"] == {"heat": 96} and alert["risk"] > near["risk"]
    topics = restore_topics(folder, Topics(apache, f"{stored.name}-risks"))
    service = services(topics, *RISK_FLAGS, "--rules", folder / "saved")
    shutil.copytree(folder / "data", service.folder)
    for rebuilds in (False, True):
        service.start().settle(3)
        found = service.get("/alerts")
        assert (found["open"], found["near"]) == ([alert], [near])
        if not rebuilds:
            service.stop()
            shutil.rmtree(service.folder)
    topics.send([wearing.reading("close", 4, 96)])
    service.settle(4)
    (sent,) = topics.read("alerts")
    assert all(sent[name] == alert[name] for name in ("risk", "time_left_low", "time_left_high"))


@pytest.mark.parametrize("stored", FIXTURES[8:], ids=lambda p: p.stem, indirect=True)
def test_deliveries_and_past_alerts_open_from_the_folder_and_from_the_topics_alone(
    stored, apache, services
):
    def read(folder):
        with closing(Database(folder)) as database:
            deliveries = Deliveries(database, 0)
            ((key, ledger),) = deliveries.ledgers.items()
            (past,) = AlertArchive(database).read_entity("over")
        waiting = list(BitMap64.deserialize(ledger.unfinished[0]))
        counts = ledger.read_to, ledger.delivered, ledger.set_aside
        return counts, waiting, len(deliveries.marks[key]), past.is_resolved

    folder, expected = stored / "deliveries", (({0: 5}, 1, 1), [2, 3, 4], 3, True)
    assert read(folder / "data") == expected
    topics = restore_topics(folder, Topics(apache, f"{stored.name}-deliveries"))
    service = services(topics, *DELIVERY_FLAGS).start()
    service.settle(5)
    assert service.request("/view/entities/over")[0] == 200
    service.stop()
    assert read(service.folder) == expected
