import sys
from functools import partial

import click

from qarma.cli.flags import count_option


@click.command()
@count_option("--seed", "Another seed gives other data.", default=0)
@click.option("--paper", is_flag=True, help="Use the generator of the paper in place of the pumps.")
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
def demo(seed: int, paper: bool, stay: bool | None, broker: str | None, http: str | None) -> None:
    """See qarma learn rules and raise alerts, on made-up pumps.

    It flags unusual readings before any failure is known, and then learns failure rules from the
    answers. It starts a Kafka broker and the service, and leaves nothing behind.

    \b
    Example:
      qarma demo
    """
    from qarma.cli.demos import paper as of_paper
    from qarma.cli.demos import pumps
    from qarma.cli.demos.stage import demonstrate

    story, stays = of_paper if paper else pumps, sys.stdout.isatty() if stay is None else stay
    demonstrate(partial(story.play, seed=seed), story.FLAGS, stays, broker, http)
