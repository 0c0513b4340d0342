import sys

import click

from qarma.cli.flags import count_option


@click.command()
@count_option("--seed", "Another seed gives other data.", default=0)
@click.option(
    "--stay/--exit",
    default=None,
    help="Keep the page up until Ctrl-C. [default: stay, on a terminal]",
)
@click.option(
    "--broker", metavar="HOST:PORT", help="Use this Kafka, with topics of the demo's own."
)
@click.option(
    "--http",
    metavar="HOST:PORT",
    help="The address of the page. [default: 127.0.0.1:6066, or a free port]",
)
def demo(seed: int, stay: bool | None, broker: str | None, http: str | None) -> None:
    """See qarma learn rules and raise alerts, on made-up data.

    It starts a Kafka broker and the service, sends readings, and leaves nothing behind.

    \b
    Example:
      qarma demo
    """
    from qarma.cli.demonstration import demonstrate

    demonstrate(seed, sys.stdout.isatty() if stay is None else stay, broker, http)
