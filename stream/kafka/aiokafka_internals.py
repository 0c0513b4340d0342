"""Every use of aiokafka's private parts, each with its reason.

aiokafka is held to one minor version for their sake, and each has a test that fails if it changes.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import kafka.errors
from aiokafka import TopicPartition, errors
from aiokafka.protocol.admin import DescribeConfigsRequest
from aiokafka.protocol.commit import OffsetFetchRequest
from aiokafka.protocol.group import HeartbeatRequest, SyncGroupRequest
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.protocol.produce import ProduceRequest, ProduceRequest_v8

from qarma.stream.kafka.failures import Backoff, broker_error, is_refusal

_LEAST_FETCH_SECONDS = 0.04
_TOPIC_RESOURCE = 2
_ERRORS_OF_A_REBALANCE = (
    errors.IllegalGenerationError,
    errors.UnknownMemberIdError,
    errors.RebalanceInProgressError,
    errors.MemberIdRequired,
)


def harden_client(owner: Any, topics: Iterable[str]) -> None:
    """Prepare a new consumer or producer for a large cluster and a bad network."""
    client = _client_of(owner)
    # Until it has used a topic, aiokafka would fetch the metadata of the whole cluster.
    client.set_topics(list(topics))
    _replace_silent_connections(client)
    _report_timeouts_as_such(client)
    _forbid_creating_topics(client)
    _bootstrap_when_lost(client)


def _client_of(owner: Any) -> Any:
    return owner.client if hasattr(owner, "client") else owner._client


def _replace_silent_connections(client: Any) -> None:
    """aiokafka keeps a connection whose request was given up on, or was for metadata."""
    connect = client._get_conn

    async def connect_anew_if_silent(*arguments: Any, **more: Any) -> Any:
        connection = await connect(*arguments, **more)
        if connection and connection._requests:
            *_, oldest_answer = connection._requests[0]
            quiet_seconds = time.monotonic() - connection._last_action
            if oldest_answer.done() and quiet_seconds >= connection._request_timeout:
                connection.close()
                return await connect(*arguments, **more)
        return connection

    client._get_conn = connect_anew_if_silent


def _report_timeouts_as_such(client: Any) -> None:
    """After a timeout aiokafka looks up the connection to close it, which may be gone by then."""
    send = client.send

    async def send_or_time_out(*arguments: Any, **more: Any) -> Any:
        try:
            return await send(*arguments, **more)
        except KeyError as error:
            if isinstance(error.__context__, TimeoutError):
                raise errors.RequestTimedOutError() from error
            raise

    client.send = send_or_time_out


def _forbid_creating_topics(client: Any) -> None:
    """aiokafka lets the broker make a deleted topic again, with settings that would lose data."""
    connect = client._get_conn

    def send_without_creating(send: Any, request: Any, **more: Any) -> Any:
        if isinstance(request, MetadataRequest):
            request._allow_auto_topic_creation = False
        return send(request, **more)

    async def connect_and_forbid(*arguments: Any, **more: Any) -> Any:
        connection = await connect(*arguments, **more)
        if connection and not isinstance(connection.send, partial):
            connection.send = partial(send_without_creating, connection.send)
        return connection

    client._get_conn = connect_and_forbid


def _bootstrap_when_lost(client: Any) -> None:
    """aiokafka never goes back to the bootstrap address, even if all brokers have moved."""
    update = client._metadata_update

    async def update_or_bootstrap(*arguments: Any) -> bool:
        if await update(*arguments):
            return True
        try:
            await client.bootstrap()
        except errors.KafkaError:
            await asyncio.sleep(1)  # each failed connection asks for the next update at once
            return False
        return bool(await update(*arguments))

    client._metadata_update = update_or_bootstrap


def pace_fetches(consumer: Any) -> None:
    """Have a started consumer rest after an empty fetch that came back at once.

    The embedded broker's all do. aiokafka would ask again without pause, and keep a core busy.
    """
    fetch = consumer._fetcher._proc_fetch_request

    async def fetch_and_rest(*arguments: Any) -> Any:
        started, has_data = time.monotonic(), False
        with suppress(asyncio.CancelledError):  # as aiokafka does, or its `stop` would fail
            if not (has_data := await fetch(*arguments)):
                await asyncio.sleep(started + _LEAST_FETCH_SECONDS - time.monotonic())
        return has_data

    consumer._fetcher._proc_fetch_request = fetch_and_rest


def hold_fetches(consumer: Any, get_time: Callable[[], float]) -> None:
    """Have a started consumer send no fetch before this time, on the monotonic clock.

    aiokafka fetches again as soon as it has handed records over. To a caller that polls in rounds,
    it would so give only the first few events since the last round, and the others a round later.
    """
    fetch = consumer._fetcher._proc_fetch_request

    async def wait_and_fetch(*arguments: Any) -> Any:
        with suppress(asyncio.CancelledError):  # as aiokafka does, or its `stop` would fail
            await asyncio.sleep(get_time() - time.monotonic())
            return await fetch(*arguments)
        return False

    consumer._fetcher._proc_fetch_request = wait_and_fetch


class _Message(NamedTuple):
    topic: str
    partition: int
    offset: int
    timestamp: int
    key: bytes | None
    value: bytes | None
    headers: list[tuple[str, bytes]]


def lighten_records(consumer: Any) -> None:
    """Have a started consumer give records with only the fields of `_Message`.

    aiokafka takes half as long to make one of its own as we take to decode a reading.
    """
    fetcher = consumer._fetcher
    fetch = fetcher._proc_fetch_request

    def make(where: TopicPartition, own: Any) -> _Message:
        fields = *where, own.offset, own.timestamp, own.key, own.value, own.headers
        return tuple.__new__(_Message, fields)

    async def fetch_and_lighten(*arguments: Any) -> Any:
        has_data = await fetch(*arguments)
        for result in fetcher._records.values():
            if records := getattr(result, "_partition_records", None):
                records._consumer_record = make
        return has_data

    fetcher._proc_fetch_request = fetch_and_lighten


def observe_writes(producer: Any, on_failure: Callable[[TopicPartition, Exception], None]) -> None:
    """Report each failed try to write to a partition, and back off before the next.

    An idempotent producer tries again every 0.1 s without telling its caller why, and takes any
    error that is newer than itself for an unknown one.
    """
    send = producer.client.send
    backoffs: defaultdict[int, Backoff] = defaultdict(lambda: Backoff(longest=1.0))

    async def send_and_observe(node: int, request: Any, **more: Any) -> Any:
        if not isinstance(request, ProduceRequest):
            return await send(node, request, **more)
        # From version 8 on, the broker gives its reasons.
        request._CLASSES = (*ProduceRequest._CLASSES, ProduceRequest_v8)
        try:
            answer = await send(node, request, **more)
        except errors.KafkaError as error:
            for topic, batches in request._topics:
                for number, _ in batches:
                    on_failure(TopicPartition(topic, number), error)
            await backoffs[node].pause()
            raise
        failed = [(t, p) for t, partitions in answer.topics for p in partitions if p[1]]
        for topic, (number, code, *rest) in failed:
            message = None
            if answer.API_VERSION >= 8:
                *_, of_records, of_batch = rest
                message = of_records[0][1] if of_records else of_batch
            on_failure(TopicPartition(topic, number), broker_error(code, message))
        if failed:
            await backoffs[node].pause()
        else:
            backoffs[node].reset()
        return answer

    producer.client.send = send_and_observe


def survive_coordinator_changes(consumer: Any) -> None:
    """Have a started consumer find its coordinator again after any error that can pass.

    aiokafka takes some of them for fatal, such as a coordinator that is still loading the group.
    Worse, it takes a failed request for the group's offsets to mean that there are none.
    """
    coordinator = consumer._coordinator
    send = coordinator._send_req

    async def send_or_start_over(request: Any) -> Any:
        answer = await send(request)
        code = getattr(answer, "error_code", 0)
        if not code or errors.for_code(code) in _ERRORS_OF_A_REBALANCE:
            return answer
        if is_refusal(broker_error(code)):
            if isinstance(request, OffsetFetchRequest):
                raise errors.for_code(code)()
            return answer
        # A request to join that timed out may arrive after its successor, and take our name.
        if code == kafka.errors.FencedInstanceIdError.errno:
            coordinator.reset_generation()
        coordinator.coordinator_dead()
        raise errors.GroupCoordinatorNotAvailableError()

    coordinator._send_req = send_or_start_over


def observe_membership(
    consumer: Any,
    clock: Callable[[], float],
    on_joined: Callable[[float], None],
    on_heartbeat: Callable[[float], None],
) -> None:
    """Report each answer that names a started consumer a member, with the time that it asked.

    aiokafka does not say when the group last heard from it, and a lease depends on that.
    """
    send = consumer._coordinator._send_req

    async def send_and_observe(request: Any) -> Any:
        asked = clock()
        answer = await send(request)
        if isinstance(request, HeartbeatRequest | SyncGroupRequest) and not answer.error_code:
            (on_heartbeat if isinstance(request, HeartbeatRequest) else on_joined)(asked)
        return answer

    consumer._coordinator._send_req = send_and_observe


def request_rejoin(consumer: Any) -> None:
    """Join the group again, with fresh metadata. aiokafka offers no way to ask for this."""
    consumer._client.force_metadata_update()
    consumer._coordinator.request_rejoin()


def has_joined(consumer: Any) -> bool:
    """`assignment()` is just as empty before the first join as after one that gave nothing."""
    subscription = consumer._subscription.subscription
    return bool(subscription and subscription.assignment)


def raise_background_error(consumer: Any) -> None:
    """Raise what has stopped a consumer's coordinator or fetcher, which only log it."""
    consumer._coordinator.check_errors()
    if consumer._fetcher.error_future.done():
        consumer._fetcher.error_future.result()


async def fetch_metadata(consumer: Any, topics: list[str]) -> Any:
    """Ask about just these topics. aiokafka's own view has neither their errors nor replicas."""
    return await _ask_any_broker(consumer, MetadataRequest(topics, allow_auto_topic_creation=False))


async def fetch_settings(consumer: Any, topics: list[str], names: list[str]) -> Any:
    """Ask for topics' settings on a connection that is open anyway, with each topic's error."""
    wanted = [(_TOPIC_RESOURCE, topic, names) for topic in topics]
    return await _ask_any_broker(consumer, DescribeConfigsRequest(wanted))


async def _ask_any_broker(consumer: Any, request: Any) -> Any:
    client = _client_of(consumer)
    return await client.send(client.get_random_node(), request)
