"""Events as producers really send them."""

import json

from qarma.core import mine
from tests.support import plant
from tests.support.waiting import wait_for


def test_bad_messages_become_dead_letters_and_the_rest_go_on(any_topics, services):
    topics = any_topics
    service = services(topics, "--max-distinct-items", 50).start()
    nested = {"entity": "deep"}
    for _ in range(40):
        nested = {"entity": "deep", "inner": nested}
    avro = b"\x00\x00\x00\x00\x07\x0cpump-7"
    causes = {
        None: "null value",
        b'{"entity": "a", "heat": ': "not valid JSON",
        b'{"heat": 1}': "no entity",
        b'[{"entity": "a", "heat": 1}, {"heat": 2}, {"entity": "b", "heat": 3}]': "no entity",
        avro: "seems to be Avro or Protobuf",
        b"\x0a\x06pump-7\x11\x00\x00\x00\x00\x00\x00\x10@": "such as Protobuf",
        "Pümpe 7 is hot".encode(): "not valid JSON",
        b'{"entity": "a", "time": "noon"}': "must be a time",
        json.dumps(nested).encode(): "nested more than 16 deep",
        json.dumps({"entity": "a", "note": "x" * 2000}).encode(): "drop it with --ignore",
        json.dumps({"entity": "a"} | {f"f{n}": 1 for n in range(10_001)}).encode(): "10,000 values",
        json.dumps({"entity": "a"} | {f"f{n}": 1 for n in range(60)}).encode(): "50 distinct items",
    }
    topics.send([*causes, {"entity": "c", "heat": 4}])
    service.wait_for(lambda status: status["rejected"] == len(causes))
    assert service.settle(3)["histories"] == 3

    letters = sorted(topics.read("dead-letter"), key=lambda letter: letter["offset"])
    for offset, (letter, cause) in enumerate(zip(letters, causes.values(), strict=True)):
        assert cause in letter["error"]
        assert (letter["topic"], letter["partition"]) == (topics.name("events"), 0)
        assert letter["offset"] == offset
    assert (letters[3]["index"], letters[3]["value"]) == (1, '{"heat":2}')
    assert letters[4]["value"].encode() == avro
    assert service.get("/rejected?limit=1")["rejected"][0]["error"] == letters[-1]["error"]


def test_values_keys_and_compression(topics, services):
    service = services(topics).start()
    topics.send(
        [
            b'{"entity": 17850.0, "time": 1767571200000, "a": {"b": "4.5", "c": NaN}, "on": true}',
            b'{"entity": "17850", "time": "2026-01-05 00:00", "d": -Infinity, "mode": "idle"}',
            b'{"entity": 123456789012345678901234567890, "heat": 1}',
        ]
    )
    topics.send([{"heat": 2}], key=b'"007"')
    for codec in ("gzip", "snappy", "lz4", "zstd"):
        with topics.producer(compression_type=codec) as producer:
            event = json.dumps({"entity": codec, "heat": 3}).encode() + b" " * 500
            producer.send(topics.name("events"), event).get()
    assert service.settle(8)["rejected"] == 0
    assert service.get("/entities/17850")["histories"] == [
        {"time": "2026-01-05T00:00:00Z", "values": {"a.b": 4.5, "mode=idle": True, "on": 1}}
    ]
    for entity in ("123456789012345678901234567890", "007", "zstd", "lz4", "snappy", "gzip"):
        assert len(service.get(f"/entities/{entity}")["histories"]) == 1


def test_retention_drops_old_histories_but_not_for_one_wrong_clock(topics, services):
    service = services(topics, *plant.FLAGS, "--retain", "30m").start()
    events = plant.readings(1200)  # 60 minutes
    strays = [plant.reading("pump-1", 100 * 365 * 1440, failing=False)]
    topics.send(events[:600] + strays + events[600:])
    kept = [event for event in events if event["time"] >= events[-1]["time"] - 1800] + strays
    assert service.remine()["histories"] == len(kept) == 621
    assert service.rules() == plant.expected_rules(kept)


def test_a_rule_set_larger_than_a_message_is_swapped_in_whole(topics, services):
    events = [
        {"entity": user, "item": item, "rating": (user * (item + 3) * 2654435761 >> 7) % 5}
        for user in range(60)
        for item in range(22)
    ]
    service = services(topics, "--support", 0.05, "--confidence", 0.5).start()
    topics.send(events)
    expected = mine(events, support=0.05, confidence=0.5)
    service.remine()
    topics.send(events[:1])
    request, totals = service.request_remine(), set()
    service.wait_for(lambda s: totals.add(s["rules"]) or s["remine"]["answered"] >= request)
    assert totals == {len(expected)}
    wait_for(lambda: topics.bounds("rules")[0][0] > 0, "the first rule set to be trimmed")
    assert len(topics.messages("rules")) > 1
    service.stop()
    last = service.start().get(f"/rules?offset={len(expected) - 1}")
    assert (last["version"], last["rules"]) == (2, [expected[-1].to_json()])


def test_foreign_messages_in_our_own_topics_are_passed_over(topics, services):
    service = services(topics, *plant.FLAGS).start()
    for topic in ("shards", "rules", "control"):
        topics.send([b"not ours", None], topic, partition=0)
    topics.send(plant.readings(300))
    status = service.remine()
    assert (status["events"], status["rules_version"], status["lost"]) == (300, 1, 2)
