import sys

import click


@click.command()
@click.option(
    "--seed", type=click.IntRange(0), default=0, metavar="N", help="Of the generated data."
)
@click.option(
    "--stay/--exit",
    default=None,
    help="Keep the page up until Ctrl-C. [default: stay, on a terminal]",
)
@click.option(
    "--broker", metavar="HOST:PORT", help="Use this Kafka, with topics of the demo's own."
)
@click.option("--http", metavar="HOST:PORT", help="[default: port 6066 on loopback, or a free one]")
def demo(seed: int, stay: bool | None, broker: str | None, http: str | None) -> None:
    """Run the whole flow on generated data, on the embedded broker."""
    from qarma.cli.demonstration import demonstrate

    demonstrate(seed, sys.stdout.isatty() if stay is None else stay, broker, http)
