import shlex
from collections.abc import Mapping, Sequence

import click
import msgspec

from qarma.cli.flags import format_option
from qarma.cli.settings import Settings, with_settings
from qarma.cli.terminal import table
from qarma.stream.kafka.options import TopicOptions
from qarma.stream.kafka.topics import GROUPS, plan_topics


class _Topic(msgspec.Struct):
    name: str
    partitions: int
    replication_factor: int | None
    required_settings: Mapping[str, str]
    preferred_settings: Mapping[str, str]
    rights: Sequence[str]


class _Group(msgspec.Struct):
    name: str
    rights: Sequence[str]


class _Needs(msgspec.Struct):
    topics: list[_Topic]
    groups: list[_Group]

    def list_resources(self) -> list[tuple[str, _Topic | _Group]]:
        return [*(("topic", t) for t in self.topics), *(("group", g) for g in self.groups)]


@click.command()
@with_settings(TopicOptions)
@format_option(
    "table|json|shell", "With shell, it prints commands for Kafka's own tools.", default="table"
)
def topics(settings: Settings, form: str) -> None:
    """Print the Kafka topics and rights that the service needs.

    Use it where the service may not create its own topics. Give it the Kafka flags that
    `qarma serve` gets. It does not connect to Kafka.

    \b
    Example:
      qarma topics --topic-prefix plant-1 --format shell
    """
    options = settings.get(TopicOptions)
    planned = [
        _Topic(t.name, t.partitions, options.replication_factor, t.required, t.preferred, t.rights)
        for t in plan_topics(options, options.shards).values()
    ]
    needs = _Needs(planned, [_Group(options.group_id(role), ["Read"]) for role in GROUPS])
    if form == "json":
        click.echo(msgspec.json.encode(needs))
    elif form == "table":
        click.echo(_format_table(needs), nl=False)
    else:
        click.echo(_format_commands(needs, options), nl=False)


def _list_pairs(settings: Mapping[str, str]) -> list[str]:
    return [f"{name}={value}" for name, value in settings.items()]


def _format_table(needs: _Needs) -> str:
    settings = [
        [
            topic.name,
            topic.partitions,
            " ".join(_list_pairs(topic.required_settings)),
            " ".join(_list_pairs(topic.preferred_settings)),
        ]
        for topic in needs.topics
    ]
    rights = [[f"{kind} {own.name}", ", ".join(own.rights)] for kind, own in needs.list_resources()]
    replicas = needs.topics[0].replication_factor or "3, on a cluster of three brokers or more"
    return (
        table(["topic", "partitions", "required settings", "preferred settings"], settings, left=4)
        + "\nThe events, alerts and dead-letter topics may have more partitions.\n"
        + f"Replication factor: {replicas}. With 3, also set min.insync.replicas=2.\n\n"
        + table(["resource", "rights of the service"], rights, left=2)
        + "\nWithout DescribeConfigs, the service starts but cannot check the settings.\n"
        + "With Create on its topics, it creates those that are missing.\n"
    )


def _format_commands(needs: _Needs, options: TopicOptions) -> str:
    broker = ["--bootstrap-server", ",".join(options.brokers)]
    grant = ["--add", "--allow-principal", f"User:{options.sasl_username or 'qarma'}"]
    commands = []
    for topic in needs.topics:
        create = ["--create", "--if-not-exists", "--topic", topic.name]
        create += ["--partitions", str(topic.partitions)]
        if topic.replication_factor:
            create += ["--replication-factor", str(topic.replication_factor)]
        for pair in _list_pairs({**topic.required_settings, **topic.preferred_settings}):
            create += ["--config", pair]
        commands.append(["kafka-topics.sh", *broker, *create])
    for kind, own in needs.list_resources():
        operations = [word for right in own.rights for word in ("--operation", right)]
        commands.append(["kafka-acls.sh", *broker, *grant, f"--{kind}", own.name, *operations])
    return "".join(f"{shlex.join(command)}\n" for command in commands)
