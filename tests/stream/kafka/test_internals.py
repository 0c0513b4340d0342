"""Each use of a private part of aiokafka or Faust. These fail when the library changes it."""

import asyncio
import inspect
import time
from contextlib import asynccontextmanager, suppress

import pytest
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition, errors

from qarma.stream.background import until
from qarma.stream.kafka import aiokafka_internals as internals
from qarma.stream.kafka import faust_internals
from qarma.stream.kafka.connection import stop_client
from tests.support.proxy import FETCH, HEARTBEAT, METADATA, OFFSET_FETCH, SYNC_GROUP, Request
from tests.support.waiting import wait_for


def run(work):
    return asyncio.run(asyncio.wait_for(work(), 60))


@pytest.fixture
def name(topics):
    topics.create("events", 1)
    return topics.name("events")


@asynccontextmanager
async def connected(proxy, name, **more):
    consumer = AIOKafkaConsumer(bootstrap_servers=proxy.address, heartbeat_interval_ms=100, **more)
    internals.harden_client(consumer, [name])
    await consumer.start()
    try:
        yield consumer
    finally:
        await stop_client(consumer)


def answer_with(code):
    """A fault for a heartbeat or a sync, whose error code follows the throttle time."""

    def fault(request):
        request.rewrite = lambda answer: answer[:8] + code.to_bytes(2) + answer[10:]

    return fault


def test_metadata_and_settings_are_of_the_given_topics_only(topics, proxy, name):
    topics.create("other", 1)

    async def work():
        async with connected(proxy, name) as consumer:
            assert await consumer._client.force_metadata_update()
            assert consumer._client.cluster.topics() == {name}
            metadata = await internals.fetch_metadata(consumer, [name, f"{name}-not"])
            assert {topic[1]: topic[0] for topic in metadata.topics} == {name: 0, f"{name}-not": 3}
            (found,) = (
                await internals.fetch_settings(consumer, [name], ["retention.ms"])
            ).resources
            assert found[4][0][:2] == ("retention.ms", "604800000")

    run(work)


def test_metadata_requests_never_let_the_broker_create_a_topic(proxy, name):
    allowed = []
    proxy.rule = lambda r: (
        r.key == METADATA and name.encode() in r.body and allowed.append(r.body[-1])
    )

    async def work():
        async with connected(proxy, name) as consumer:
            assert await consumer._client.force_metadata_update()

    run(work)
    assert set(allowed) == {0}


def test_a_failed_request_for_offsets_does_not_mean_that_there_are_none(proxy, name):
    def deny_being_the_coordinator(request):  # no topics, and then the error code
        request.rewrite = lambda answer: answer[:8] + bytes(4) + (16).to_bytes(2)

    async def work():
        async with connected(proxy, name, group_id=name, enable_auto_commit=False) as consumer:
            internals.survive_coordinator_changes(consumer)
            consumer.assign([where := TopicPartition(name, 0)])
            await consumer.position(where)
            await consumer.commit({where: 7})
            struck = proxy.once(lambda r: r.key == OFFSET_FETCH, deny_being_the_coordinator)
            assert await consumer.committed(where) == 7 and struck

    run(work)


def test_a_silent_connection_is_replaced_though_its_request_was_given_up(proxy, name):
    async def work():
        async with connected(proxy, name, request_timeout_ms=2000) as consumer:
            await internals.fetch_metadata(consumer, [name])
            struck = proxy.once(lambda request: request.key == METADATA, Request.swallow)
            while True:
                with suppress(TimeoutError, errors.KafkaConnectionError):
                    await asyncio.wait_for(internals.fetch_metadata(consumer, [name]), 0.5)
                    return struck

    assert run(work)


def test_a_request_times_out_while_its_connection_is_being_replaced(proxy, name):
    async def work():
        async with connected(proxy, name, request_timeout_ms=1000) as consumer:
            struck = proxy.once(lambda request: b"unanswered" in request.body, Request.swallow)
            asking = asyncio.create_task(internals.fetch_metadata(consumer, ["unanswered"]))
            await until(lambda: struck, every=0.01)
            dropped = dict(connections := consumer._client._conns)
            connections.clear()  # as while another request connects anew
            with pytest.raises(errors.RequestTimedOutError):
                await asking
            for connection in dropped.values():
                connection.close()
            assert (await internals.fetch_metadata(consumer, [name])).topics

    run(work)


def test_a_client_that_knows_no_live_broker_bootstraps_again(proxy, name):
    async def work():
        async with connected(proxy, name) as consumer:
            consumer._client.cluster._brokers.clear()
            assert await consumer._client.force_metadata_update()
            assert consumer.partitions_for_topic(name) == {0}

    run(work)


def test_empty_fetches_are_paced(proxy, name):
    fetched_at = []
    proxy.rule = lambda request: request.key == FETCH and fetched_at.append(time.monotonic())

    async def work():
        async with connected(proxy, name, fetch_max_wait_ms=0) as consumer:
            internals.pace_fetches(consumer)
            consumer.assign([TopicPartition(name, 0)])
            await until(lambda: len(fetched_at) > 20)

    run(work)
    assert fetched_at[20] - fetched_at[0] > 18 * 0.04


def test_a_held_fetch_brings_all_that_came_meanwhile(topics):
    topics.create("events", 1)
    where, not_before = TopicPartition(topics.name("events"), 0), [0.0]

    async def work():
        async with AIOKafkaConsumer(bootstrap_servers=topics.broker) as consumer:
            internals.hold_fetches(consumer, lambda: not_before[0])
            consumer.assign([where])
            consumer.seek(where, 0)
            topics.send([{"n": 0}])
            assert (await consumer.getone()).offset == 0
            not_before[0] = time.monotonic() + 3
            for number in (1, 2):
                await asyncio.to_thread(topics.send, [{"n": number}])
            assert not await consumer.getmany()
            polled = await consumer.getmany(timeout_ms=30_000)
            assert [record.offset for record in polled[where]] == [1, 2]
            not_before[0] += 3600  # and it still stops at once

    run(work)


def test_light_records_have_what_intake_reads(topics):
    topics.create("events", 1)
    where = TopicPartition(topics.name("events"), 0)
    topics.send([b"first", b"second"], key=b"pump", headers=[("unit", b"bar")])

    async def read(prepare):
        async with AIOKafkaConsumer(bootstrap_servers=topics.broker) as consumer:
            prepare(consumer)
            consumer.assign([where])
            consumer.seek(where, 1)
            return await consumer.getone()

    async def work():
        full, light = await read(lambda _: None), await read(internals.lighten_records)
        assert light.headers == list(full.headers) == [("unit", b"bar")]
        assert light[:-1] == (*where, 1, full.timestamp, b"pump", b"second")

    run(work)


def test_a_failed_write_is_reported_in_the_brokers_words(topics):
    topics.create("events", 1, {"cleanup.policy": "compact"})
    failures = []

    async def work():
        producer = AIOKafkaProducer(bootstrap_servers=topics.broker, enable_idempotence=True)
        internals.observe_writes(producer, lambda *failure: failures.append(failure))
        async with producer:
            with pytest.raises(errors.UnknownError):
                await producer.send_and_wait(topics.name("events"), b"no key")

    run(work)
    ((where, error),) = failures
    assert where == (topics.name("events"), 0)
    assert error.errno == 87 and "cannot accept message without key" in str(error)


def test_a_member_reports_its_joins_and_outlives_passing_errors(proxy, name):
    joins, heartbeats = [], []

    async def work():
        async with connected(proxy, name, group_id=name, group_instance_id="a") as consumer:
            internals.survive_coordinator_changes(consumer)
            internals.observe_membership(consumer, time.monotonic, joins.append, heartbeats.append)
            assert not internals.has_joined(consumer)
            consumer.subscribe([name])
            await until(lambda: heartbeats)
            assert internals.has_joined(consumer) and len(joins) == 1

            for code in (14, 7):  # loading the group, and timed out
                await until(proxy.once(lambda r: r.key == HEARTBEAT, answer_with(code)).copy)
                heartbeats.clear()
                await until(lambda: len(heartbeats) > 1)
            fenced = proxy.once(lambda request: request.key == SYNC_GROUP, answer_with(82))
            internals.request_rejoin(consumer)
            await until(lambda: len(joins) == 2)
            assert fenced
            internals.raise_background_error(consumer)

            proxy.once(lambda request: request.key == HEARTBEAT, answer_with(30))
            with pytest.raises(errors.GroupAuthorizationFailedError):
                await until(lambda: internals.raise_background_error(consumer))

    run(work)


@pytest.mark.parametrize(
    ("ours", "method"),
    [
        (faust_internals.StoreLedApp, "_new_transport"),
        (faust_internals.StoreLedApp, "crash"),
        (faust_internals._ConsumerThread, "on_start"),
        (faust_internals._Consumer, "_new_consumer_thread"),
        (faust_internals._Consumer, "seek_to_committed"),
        (faust_internals._Consumer, "on_buffer_full"),
        (faust_internals._Consumer, "verify_event_path"),
    ],
)
def test_faust_still_has_what_we_override(ours, method):
    mine, theirs = vars(ours)[method], getattr(ours.__base__, method)
    assert list(inspect.signature(mine).parameters) == list(inspect.signature(theirs).parameters)
    assert inspect.iscoroutinefunction(mine) == inspect.iscoroutinefunction(theirs)


def test_faust_reads_with_our_consumer_from_our_offsets(topics, proxy, services):
    """The shards group commits nothing, so only the store can have said where to go on."""
    service = services(topics.through(proxy), "--shards", 1).start()
    topics.send([{"entity": "a", "heat": 1}])
    service.settle(1)
    service.stop()
    name, resumed = topics.name("shards").encode(), []

    def refuse_the_start(request):
        # After the client id come the replica id and the longest wait. After the topic's name come
        # the count of partitions, the first one's number and leader epoch, and then its offset.
        if request.key == FETCH and name in request.body:
            if int.from_bytes(request.body.partition(name)[2][12:20]) == 0:
                request.lose_answer()
            else:
                resumed.append(int.from_bytes(request.body.partition(b"qarma")[2][4:8]))

    proxy.rule = refuse_the_start
    service.start()
    assert wait_for(lambda: resumed)[0] == 50
