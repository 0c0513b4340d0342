"""Creates and trims topics, and opens kafka-python's clients. These calls block."""

import logging
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from kafka import KafkaAdminClient, TopicPartition, errors

from qarma.core.errors import InputError
from qarma.stream.settings import KafkaOptions

DEFAULT_SHARDS = 4
_MB = 1 << 20
# We trim these ourselves, once a checkpoint or a newer rule set has made their start needless.
_KEPT = {"cleanup.policy": "delete", "retention.ms": "-1", "retention.bytes": "-1"}
_TRIMMED = _KEPT | {"segment.bytes": str(32 * _MB)}
_BRIEF = {"cleanup.policy": "delete", "retention.ms": "3600000", "segment.ms": "3600000"}


class Unreachable(InputError):
    """Kafka did not answer. The service tries again; other commands give up."""


@contextmanager
def explained(options: KafkaOptions) -> Iterator[None]:
    """Turn kafka-python's errors into one line, with the cause that it only logs."""
    heard = _Refusals()
    logging.getLogger("kafka").addHandler(heard)
    try:
        yield
    except (errors.KafkaError, OSError) as error:
        if isinstance(error, BrokenPipeError):
            raise
        where, cause = ",".join(options.brokers), f"{heard.cause} {error!r}"
        if "Authentication" in cause or "SaslMechanism" in cause:
            raise InputError(
                f"Kafka at {where} refused the login; check the --sasl options"
            ) from None
        if "CERTIFICATE_VERIFY_FAILED" in cause:
            raise InputError(
                f"cannot trust the certificate of {where}; check --tls-ca-file"
            ) from None
        if "Authorization" in cause or isinstance(error, errors.InvalidTopicError):
            raise InputError(f"Kafka at {where} refused: {error}") from None
        raise Unreachable(
            f"cannot reach Kafka at {where} ({type(error).__name__}); check that it runs, and "
            "--broker, --tls and --sasl-mechanism"
        ) from None
    finally:
        logging.getLogger("kafka").removeHandler(heard)


class _Refusals(logging.Handler):
    cause = ""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            self.cause = (self.cause + record.getMessage())[-2000:]


def client_arguments(options: KafkaOptions) -> dict[str, Any]:
    return options.client_arguments() | {"bootstrap_timeout_ms": 4000}


@contextmanager
def _admin(options: KafkaOptions) -> Iterator[Any]:
    with (
        explained(options),
        closing(KafkaAdminClient(**client_arguments(options), request_timeout_ms=15_000)) as admin,
    ):
        yield admin


def ensure_topics(
    options: KafkaOptions, wanted: dict[str, tuple[int, dict[str, str]]]
) -> dict[str, int]:
    """Create those that are missing, and return how many partitions each one has."""
    names = {name: options.topic(name) for name in wanted}
    if len(set(names.values())) < len(names):
        raise InputError("the events, alerts and dead-letter topics each need a name of their own")
    with _admin(options) as admin:
        present = set(admin.list_topics())
        for name, (partitions, configs) in wanted.items():
            if names[name] not in present:
                topic = {"num_partitions": partitions, "replication_factor": -1}  # the default
                try:
                    admin.create_topics({names[name]: topic | {"configs": configs}})
                except errors.TopicAlreadyExistsError:  # another worker came first
                    continue
        admin.wait_for_topics(list(names.values()))
        described = admin.describe_topics(list(names.values()))
    counts = {topic["name"]: len(topic["partitions"]) for topic in described}
    return {name: counts[topic] for name, topic in names.items()}


def ensure_service_topics(options: KafkaOptions, shards: int | None) -> dict[str, int]:
    count = shards or DEFAULT_SHARDS
    # One partition keeps even unkeyed events in order. Create the topic first to have more.
    users: dict[str, tuple[int, dict[str, str]]] = dict.fromkeys(
        ("events", "alerts", "dead-letter"), (1, {})
    )
    ours = {"settings": (1, _KEPT), "rules": (1, _TRIMMED), "control": (1, _BRIEF)}
    return ensure_topics(
        options, users | ours | dict.fromkeys(("shards", "state"), (count, _TRIMMED))
    )


def trim(options: KafkaOptions, before: dict[tuple[str, int], int]) -> None:
    """Delete the records before an offset, by topic and partition."""
    with _admin(options) as admin:
        admin.delete_records(
            {TopicPartition(options.topic(name), n): offset for (name, n), offset in before.items()}
        )
