"""Derived items mean the same on Kafka as in files."""

import json
import random

from tests.support import drifting, plant
from tests.support.commands import mined, qarma, write_events
from tests.support.service import send_across_a_kill_and_a_move

FLAGS = (
    *drifting.FLAGS,
    *("--derive", "auto", "--derive", "rise = early(heat, 5h) / size"),
    *("--hold", "heat for 2h", "--fixed", "size", "--reset-on", "repair", "--levels", 6),
)


def make_events():
    rng, events = random.Random(0), drifting.readings(machines=16, hours=330)
    for event in events:
        if rng.random() < 0.1:
            del event["heat"]
        if rng.random() < 0.005:
            event["repair"] = True
    facts = [{"entity": f"m{number}", "size": 1 + number / 100} for number in range(16)]
    return drifting.split(events, 180), facts


def test_the_same_alerts_as_a_backtest_across_a_restart_and_a_moved_shard(
    topics, services, tmp_path
):
    (train, test), facts = make_events()
    files = [write_events(tmp_path / n, e) for n, e in (("a", facts + train), ("b", test))]
    first = services(topics, *FLAGS).start(ready=False)
    done = qarma("backtest", files[0], "--test", files[1], *FLAGS, "--alerts", tmp_path / "alerts")
    assert "(found by --derive auto)" in done.stdout
    expected = list(map(json.loads, (tmp_path / "alerts").read_text().splitlines()))

    past = random.Random(0).sample((facts + train) * 2, 2 * len(facts + train))
    first.wait_until_ready().topics.send(past)
    first.remine()
    rules = first.rules()
    assert rules == mined(files[0], *FLAGS)
    (target,) = first.get("/targets")["targets"]
    assert {item["found"] for item in target["derived"]} == {False, True}
    rule = next(
        r for r in target["rules"] if any("(" in c["item"] or c["item"] == "rise" for c in r["if"])
    )
    assert first.get(f"/rules/{rule['id']}")["current"]["count"] == rule["count"]
    assert b"over the last" in first.request(f"/view/rules/{rule['id']}")[2]

    send_across_a_kill_and_a_move(first, services(topics, *FLAGS), test, len(past))
    assert sum("derived" in alert for alert in expected) > 20
    assert plant.by_entity(topics.read("alerts")) == plant.by_entity(expected)
