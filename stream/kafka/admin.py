"""Creates and trims topics, and explains kafka-python's errors. These calls block."""

import asyncio
import logging
import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any, TypeVar

from kafka import KafkaAdminClient, TopicPartition, errors

from qarma.core.base.errors import InputError
from qarma.stream.background import in_thread
from qarma.stream.kafka.certificates import UNTRUSTED, explain_distrust
from qarma.stream.kafka.connection import make_blocking_arguments, tokens_for
from qarma.stream.kafka.failures import Unreachable, broker_error, explain, is_refusal
from qarma.stream.kafka.options import KafkaOptions
from qarma.stream.kafka.topics import Topic

Result = TypeVar("Result")

_SECONDS_TO_APPEAR, _SECONDS_TO_ANSWER = 10, 45
_REFUSED_LOGIN = re.compile(
    r"(?:SaslAuthenticationFailedError: |OAuth error: |UnsupportedSaslMechanismError:? ?)+(.*)"
)
_REFUSED_SETTING = (
    errors.PolicyViolationError,
    errors.InvalidConfigurationError,
    errors.InvalidRequestError,
)


@contextmanager
def explain_errors(options: KafkaOptions) -> Iterator[None]:
    """Turn kafka-python's errors into one line, with the cause that it only logs."""
    heard = _Refusals()
    # The broker hangs up on a bad token so fast that its reason is often only in this debug log.
    logging.getLogger("kafka.net.sasl.oauth").setLevel(logging.DEBUG)
    logging.getLogger("kafka").addHandler(heard)
    try:
        yield
    except (errors.KafkaError, OSError) as error:
        if isinstance(error, BrokenPipeError):
            raise
        where, cause = ",".join(options.brokers), f"{heard.text} {error}"
        if login := _REFUSED_LOGIN.search(cause):
            if options.uses_oauth:
                tokens_for(options).forget()
            said = login[1].partition(" (backoff")[0][:300]
            raise InputError(
                f"Kafka at {where} refused the login ({said}); check the --sasl options"
            ) from None
        if UNTRUSTED in cause:
            said = explain_distrust(where, cause, "--tls-ca-file", options.tls_ca_file)
            raise InputError(said) from None
        if is_refusal(error):
            raise InputError(f"Kafka at {where} refused: {explain(error)}") from None
        raise Unreachable(
            f"cannot reach Kafka at {where} ({type(error).__name__}); check that it runs, and "
            "--broker, --tls and --sasl-mechanism"
        ) from None
    finally:
        logging.getLogger("kafka").removeHandler(heard)


class _Refusals(logging.Handler):
    """Keeps the first refusal of a login or a certificate, among many lines about retries."""

    text = ""

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if not self.text and (_REFUSED_LOGIN.search(message) or UNTRUSTED in message):
            self.text = f"{message}\n"


@contextmanager
def _open_admin(options: KafkaOptions) -> Iterator[Any]:
    arguments = make_blocking_arguments(options) | {"request_timeout_ms": 15_000}
    with explain_errors(options), closing(KafkaAdminClient(**arguments)) as admin:
        yield admin


async def call_in_thread(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call one of this module's functions. kafka-python itself can wait for ever for an answer."""
    try:
        return await asyncio.wait_for(in_thread(function, *arguments), _SECONDS_TO_ANSWER)
    except TimeoutError:
        raise Unreachable(f"Kafka gave no answer within {_SECONDS_TO_ANSWER} s") from None


def try_login(options: KafkaOptions) -> None:
    """Raise the reason why a new client cannot connect. aiokafka only ever logs its own."""
    with _open_admin(options) as admin:
        admin.describe_topics([options.topic("control")])


def ensure_topics(options: KafkaOptions, topics: Mapping[str, Topic]) -> dict[str, int]:
    """Create those that are missing, and return how many partitions each one has, by role."""
    with _open_admin(options) as admin:
        counts = _count_partitions(admin, topics)
        for role in [role for role in topics if role not in counts]:
            _create_topic(admin, topics[role], options.replication_factor)
        deadline = time.monotonic() + _SECONDS_TO_APPEAR
        while len(counts) < len(topics):
            if time.monotonic() > deadline:
                names = ", ".join(topics[role].name for role in topics if role not in counts)
                raise Unreachable(f"waiting for Kafka to create {names}")
            time.sleep(0.05)
            counts = _count_partitions(admin, topics)
    return counts


def _count_partitions(admin: Any, topics: Mapping[str, Topic]) -> dict[str, int]:
    roles, counts = {topic.name: role for role, topic in topics.items()}, {}
    for found in admin.describe_topics(list(roles)):
        if is_refusal(error := broker_error(found["error_code"])):
            raise InputError(f"Kafka refused to describe {found['name']}: {explain(error)}")
        if found["name"] in roles and found["partitions"]:
            counts[roles[found["name"]]] = len(found["partitions"])
    return counts


def _create_topic(admin: Any, topic: Topic, replicas: int | None) -> None:
    for settings in ({**topic.required, **topic.preferred}, dict(topic.required)):
        wanted = {"num_partitions": topic.partitions, "replication_factor": replicas or -1}
        answer = admin.create_topics(
            {topic.name: wanted | {"configs": settings}}, raise_errors=False
        )
        (result,) = answer["topics"]
        error = broker_error(result["error_code"], result.get("error_message"))
        if not isinstance(error, _REFUSED_SETTING):
            break
    if is_refusal(error):
        raise InputError(
            f"Kafka refused to create {topic.name}: {explain(error)}; to create the topics "
            "yourself, see `qarma topics`"
        )
    # If it exists, another worker came first.
    if not isinstance(error, errors.NoError | errors.TopicAlreadyExistsError):
        raise Unreachable(f"waiting for Kafka to create {topic.name}: {explain(error)}")


def trim(options: KafkaOptions, topic: str, partition: int, before: int) -> None:
    """Delete a partition's records before an offset."""
    with _open_admin(options) as admin:
        admin.delete_records({TopicPartition(options.topic(topic), partition): before})
