"""Checks the topics' settings against what the guarantees need."""

from collections import defaultdict
from collections.abc import Mapping

from qarma.stream.kafka.clients import Clients
from qarma.stream.kafka.failures import explain
from qarma.stream.kafka.options import KafkaOptions
from qarma.stream.kafka.reader import Cluster
from qarma.stream.kafka.topics import (
    find_message_limit,
    find_risks,
    list_settings_to_change,
    plan_topics,
)

TopicSettings = Mapping[str, dict[str, str] | Exception]  # by the topics' full names


def note_settings(clients: Clients, cluster: Cluster, settings: TopicSettings) -> None:
    """Size messages to the topics, and give notice of each setting that weakens a guarantee."""
    names_by_risk = defaultdict(list)
    for role, topic in plan_topics(clients.options).items():
        found, partitions = settings[topic.name], cluster.topics[topic.name]
        if isinstance(found, Exception):
            unchecked = f"not checked, as Kafka gives no settings: {explain(found)}"
            names_by_risk[unchecked].append(topic.name)
            found = {}
        else:
            clients.sender.set_limit(role, find_message_limit(found))
        if not isinstance(partitions, Exception):
            replicas = min(partition.replicas for partition in partitions)
            for risk in find_risks(role, found, replicas, cluster.brokers):
                names_by_risk[risk].append(topic.name)
    risks = [
        f"{', '.join(names)} {'are' if len(names) > 1 else 'is'} {risk}"
        for risk, names in names_by_risk.items()
    ]
    unsafe = why_unsafe(clients.options, settings)
    clients.notices.replace("topics", filter(None, [unsafe, *risks]))


def why_unsafe(options: KafkaOptions, settings: TopicSettings) -> str | None:
    """List the settings that must change, if any must."""
    changes = [
        f"on {topic.name} set {', '.join(needed)}"
        for topic in plan_topics(options).values()
        if not isinstance(found := settings[topic.name], Exception)
        and (needed := list_settings_to_change(topic, found))
    ]
    if not changes:
        return None
    return (
        f"Kafka would drop or refuse what the service keeps in its topics: {'; '.join(changes)}. "
        "`qarma topics` prints all that they need"
    )
