"""The topics that a service needs: their partitions, their settings and the rights on them."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from qarma.core.base.errors import InputError
from qarma.stream.kafka.options import KafkaOptions

DEFAULT_SHARDS = 4
MAX_MESSAGE = 900_000  # below the brokers' usual limit of 1 MB
GROUPS = ("intake", "shards")
CHECKED_SETTINGS = [
    "cleanup.policy",
    "retention.ms",
    "retention.bytes",
    "max.message.bytes",
    "min.insync.replicas",
    "unclean.leader.election.enable",
]

_LEAST_MESSAGE_LIMIT = 1 << 16
_FRAMING_BYTES = 2048  # around a message: our envelope, and Kafka's record batch
_CENTURY_MS = 100 * 365 * 86_400_000

_UNCOMPACTED = {"cleanup.policy": "delete"}
# We trim these ourselves, once a checkpoint or a newer rule set has made their start needless.
_KEPT = _UNCOMPACTED | {"retention.ms": "-1", "retention.bytes": "-1"}
_SMALL_SEGMENTS = {"segment.bytes": str(64 << 20)}  # a trim frees disk by whole segments
_AN_HOUR = {"retention.ms": "3600000", "segment.ms": "3600000"}
_READ = ("Read", "DescribeConfigs")
_WRITE = ("Read", "Write", "DescribeConfigs")
_TRIM = ("Read", "Write", "Delete", "DescribeConfigs")


class Topic(NamedTuple):
    name: str
    partitions: int
    required: Mapping[str, str]  # the guarantees depend on these settings
    preferred: Mapping[str, str]  # these only save disk, and a cluster may forbid them
    rights: tuple[str, ...]


def plan_topics(options: KafkaOptions, shards: int | None = None) -> dict[str, Topic]:
    """The service's topics by their role, which is their default name without the prefix."""
    count = shards or DEFAULT_SHARDS
    # One partition keeps even unkeyed events in order. Create the topic first to have more.
    plan: dict[str, tuple[int, Mapping[str, str], Mapping[str, str], tuple[str, ...]]] = {
        "events": (1, {}, _UNCOMPACTED, _READ),
        "alerts": (1, {}, _UNCOMPACTED, _WRITE),
        "dead-letter": (1, {}, _UNCOMPACTED, _WRITE),
        "settings": (1, _KEPT, {}, _WRITE),
        "rules": (1, _KEPT, _SMALL_SEGMENTS, _TRIM),
        "control": (1, _UNCOMPACTED, _AN_HOUR, _WRITE),
        "shards": (count, _KEPT, _SMALL_SEGMENTS, _TRIM),
        "state": (count, _KEPT, _SMALL_SEGMENTS, _TRIM),
    }
    topics = {role: Topic(options.topic(role), *needs) for role, needs in plan.items()}
    if len({topic.name for topic in topics.values()}) < len(topics):
        raise InputError("the events, alerts and dead-letter topics each need a name of their own")
    return topics


def topic_names(options: KafkaOptions) -> list[str]:
    return [topic.name for topic in plan_topics(options).values()]


def find_message_limit(settings: Mapping[str, str]) -> int:
    """The most bytes that we put in one message of a topic with these settings."""
    allowed = int(settings.get("max.message.bytes", MAX_MESSAGE + _FRAMING_BYTES))
    return min(allowed - _FRAMING_BYTES, MAX_MESSAGE)


def list_settings_to_change(topic: Topic, settings: Mapping[str, str]) -> list[str]:
    """The changes, as `name=value`, without which the topic would lose what we keep in it."""
    changes = [
        f"{name}={wanted} (it is {settings[name]})"
        for name, wanted in topic.required.items()
        if settings.get(name, wanted) != wanted
        and not (name == "retention.ms" and int(settings[name]) >= _CENTURY_MS)
    ]
    if topic.required and find_message_limit(settings) + _FRAMING_BYTES < _LEAST_MESSAGE_LIMIT:
        changes.append(f"max.message.bytes=1048588 (it is {settings['max.message.bytes']})")
    return changes


def find_risks(
    role: str, settings: Mapping[str, str], replicas: int, brokers: int
) -> Iterator[str]:
    """Yield the ways in which Kafka itself may lose a topic's messages. Each ends a sentence."""
    if role in ("events", "alerts") and "compact" in settings.get("cleanup.policy", ""):
        yield (
            "compacted, so Kafka may drop all but the last message of each key before it is read, "
            "and no loss is counted; set cleanup.policy=delete"
        )
    if role == "control":
        return
    if replicas == 1 < brokers:
        yield "kept on one broker only, and lost with it; see --replication-factor"
    if replicas > 2 and settings.get("min.insync.replicas") == "1":
        yield "written even when just one replica is in sync; set min.insync.replicas=2"
    if replicas > 1 and settings.get("unclean.leader.election.enable") == "true":
        yield "open to a leader that lacks messages; set unclean.leader.election.enable=false"
