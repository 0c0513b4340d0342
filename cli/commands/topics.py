import shlex
from typing import Any

import click
import orjson

from qarma.cli.settings import Settings, with_settings
from qarma.cli.terminal import table
from qarma.stream.kafka.topics import GROUPS, plan_topics
from qarma.stream.settings import TopicOptions


@click.command()
@with_settings(TopicOptions)
@click.option(
    "--format",
    "form",
    type=click.Choice(["table", "json", "shell"]),
    default="table",
    help="With shell, it prints commands for Kafka's own tools. [default: table]",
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
    needs = {
        "topics": [
            {
                "name": topic.name,
                "partitions": topic.partitions,
                "replication_factor": options.replication_factor,
                "required_settings": topic.required,
                "preferred_settings": topic.preferred,
                "rights": topic.rights,
            }
            for topic in plan_topics(options, options.shards).values()
        ],
        "groups": [{"name": options.group_id(role), "rights": ["Read"]} for role in GROUPS],
    }
    if form == "json":
        click.echo(orjson.dumps(needs))
    else:
        click.echo(
            _format_table(needs) if form == "table" else _format_commands(needs, options), nl=False
        )


def _list_pairs(settings: dict[str, str]) -> list[str]:
    return [f"{name}={value}" for name, value in settings.items()]


def _format_table(needs: dict[str, Any]) -> str:
    settings = [
        [
            topic["name"],
            topic["partitions"],
            *(
                " ".join(_list_pairs(topic[f"{kind}_settings"]))
                for kind in ("required", "preferred")
            ),
        ]
        for topic in needs["topics"]
    ]
    rights = [
        [f"{kind} {resource['name']}", ", ".join(resource["rights"])]
        for kind in ("topic", "group")
        for resource in needs[f"{kind}s"]
    ]
    replicas = (
        needs["topics"][0]["replication_factor"] or "3, on a cluster of three brokers or more"
    )
    return (
        table(["topic", "partitions", "required settings", "preferred settings"], settings, left=4)
        + "\nThe events, alerts and dead-letter topics may have more partitions.\n"
        + f"Replication factor: {replicas}. With 3, also set min.insync.replicas=2.\n\n"
        + table(["resource", "rights of the service"], rights, left=2)
        + "\nWithout DescribeConfigs, the service starts but cannot check the settings.\n"
        + "With Create on its topics, it creates those that are missing.\n"
    )


def _format_commands(needs: dict[str, Any], options: TopicOptions) -> str:
    broker = ["--bootstrap-server", ",".join(options.brokers)]
    grant = ["--add", "--allow-principal", f"User:{options.sasl_username or 'qarma'}"]
    commands = []
    for topic in needs["topics"]:
        create = ["--create", "--if-not-exists", "--topic", topic["name"]]
        create += ["--partitions", str(topic["partitions"])]
        if topic["replication_factor"]:
            create += ["--replication-factor", str(topic["replication_factor"])]
        for pair in _list_pairs(topic["required_settings"] | topic["preferred_settings"]):
            create += ["--config", pair]
        commands.append(["kafka-topics.sh", *broker, *create])
    for kind in ("topic", "group"):
        for resource in needs[f"{kind}s"]:
            operations = [word for right in resource["rights"] for word in ("--operation", right)]
            commands.append(
                ["kafka-acls.sh", *broker, *grant, f"--{kind}", resource["name"], *operations]
            )
    return "".join(f"{shlex.join(command)}\n" for command in commands)
