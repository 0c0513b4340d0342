"""Batches and journal entries that come late or twice."""

import random
import shutil

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from qarma.state.tally import Tally, offset_of, position_of
from qarma.stream.kafka.messages import CHUNK, Assembler, chunks
from tests.support import plant
from tests.support.service import Topics
from tests.support.undisturbed import TEST, TRAIN, assert_undisturbed, trained
from tests.support.waiting import wait_for

FLAGS = (*plant.FLAGS, "--shards", 1)


def values(topics, topic):
    return [message.value for message in topics.messages(topic)]


def send_in_steps(service, events, before, steps):
    size = len(events) // steps
    for done in range(size, len(events) + 1, size):
        service.topics.send(events[done - size : done])
        service.settle(before + done)


def test_batches_and_entries_in_any_order_and_any_number_of_times(topics, services):
    source, test = trained(services(topics, *FLAGS)), TEST[:500]
    known = len(values(topics, "shards"))
    send_in_steps(source, test, 1500, steps=5)
    source.stop()
    batches, rng = values(topics, "shards"), random.Random(0)
    late = batches[known:] * 2
    rng.shuffle(late)

    other = Topics(topics.broker)
    other.create_all("--shards", 1)
    other.send(batches[:known], "shards")
    service = services(other, *FLAGS).start()
    service.remine()
    other.send(late, "shards")
    alerts = assert_undisturbed(service, test=test)
    assert len(alerts) == len(plant.expected_alerts(TRAIN, test))

    still_open = service.get("/alerts")["open"]
    service.stop()
    other.send(rng.sample(entries := values(other, "state"), len(entries)), "state")
    shutil.rmtree(service.folder)
    assert assert_undisturbed(service.start(), test=test) == alerts
    assert service.get("/alerts")["open"] == still_open != []


def test_a_late_entry_that_is_ahead_does_not_hide_the_owners_next(topics, services):
    """A worker died with an entry on its way, and the shard's owner before it took over again."""
    owner, brief = trained(services(topics, *FLAGS)), services(Topics(topics.broker), *FLAGS)
    owner.stop()
    known = values(topics, "state")
    brief.topics.create_all("--shards", 1)
    for topic in ("shards", "state"):
        brief.topics.send(values(topics, topic), topic)
    brief.start().settle(1500)
    brief.stop()

    owner.start()
    wait_for(lambda: len(values(topics, "state")) > len(known), "the owner's first entry")
    topics.send(values(brief.topics, "state")[len(known) :], "state")
    topics.send(TEST)
    alerts = assert_undisturbed(owner)
    owner.stop()
    shutil.rmtree(owner.folder)
    assert assert_undisturbed(owner.start()) == alerts


def test_a_batch_that_never_comes_is_a_loss_and_the_rest_go_on(topics, services):
    source = services(topics, "--shards", 1).start()
    send_in_steps(source, TRAIN[:300], 0, steps=3)
    source.stop()
    other = Topics(topics.broker)
    other.create_all("--shards", 1)
    other.send(values(topics, "shards")[-1:], "shards")
    service = services(other).start(ready=False)
    assert service.wait_for(lambda status: status["events"])["lost"] == 1
    assert "went missing" in service.log


def test_a_copy_does_not_bring_back_what_retention_dropped(topics, services):
    service = trained(services(topics, *FLAGS, "--retain", "90m"))
    send_in_steps(service, TEST[:200], 1500, steps=2)
    copies = values(topics, "shards")
    topics.send(plant.reading(f"pump-{n % 20}", 1000 + n // 20, False) for n in range(60))
    service.wait_for(lambda status: status["histories"] == 60 and not status["unsent_alerts"])
    alerts = topics.read("alerts")
    topics.send(copies, "shards")
    topics.send([plant.reading("pump-0", 1004, failing=False)])
    service.settle(1761)
    assert topics.read("alerts") == alerts != []


def test_a_shard_whose_topic_lost_its_end_counts_nothing_twice(topics, services):
    service = services(topics, "--shards", 1).start()
    send_in_steps(service, TRAIN[:300], 0, steps=3)
    service.stop()
    kept = values(topics, "shards")[:-1]
    with topics.admin() as admin:
        admin.delete_topics([topics.name("shards")])
    wait_for(lambda: topics.name("shards") not in topics.names(), "the topic to go")
    topics.create("shards", 1, {"retention.ms": "-1"})
    topics.send(kept, "shards")
    service.start().topics.send(TRAIN[300:400])
    assert service.settle(400)["histories"] == 400 and "lost the end" in service.log


@given(st.data())
def test_chunks_of_one_writer_may_mingle_and_repeat(data):
    wholes = [b"abcdefgh", b"ijklm", b"n"]
    pieces = [piece for whole in wholes for piece in chunks(whole, "worker", size=2)]
    pieces += data.draw(st.lists(st.sampled_from(pieces), max_size=6))
    assembler = Assembler()
    joined = {assembler.add(CHUNK.unpack(each)) for each in data.draw(st.permutations(pieces))}
    assert joined - {None} == set(wholes)


def test_counting_goes_on_where_positions_start_again():
    tally, first = Tally(), 2**38 - 3
    for start in (first, first + 2, first, first + 4):
        tally.add(np.array([position_of(7, offset) for offset in range(start, start + 4)]))
    assert tally.count == 8
    assert offset_of(tally.highest[7], near=first) == first + 7
