import click

from qarma.cli import terminal
from qarma.cli.settings import Settings, with_settings
from qarma.core.base.errors import InputError, QarmaError
from qarma.core.events.options import EventOptions
from qarma.core.rules.conditions import printable
from qarma.stream.settings import DeliveryOptions, HttpOptions


@click.command()
@with_settings(DeliveryOptions)
@click.option("--test", "is_test", is_flag=True, help="Send a sample alert to each destination.")
def notify(settings: Settings, is_test: bool) -> None:
    """Try the webhooks and addresses that alerts are sent to.

    Give it the settings that `qarma serve` gets. It needs no running service. The sample is an
    alert for a machine named qarma-test.

    \b
    Example:
      qarma notify --test --webhook http://127.0.0.1:8080/work-orders
    """
    if not is_test:
        raise InputError("give --test to send a sample; `qarma serve` sends the real alerts")
    import asyncio

    from qarma.stream.destinations.catalog import list_destinations
    from qarma.stream.destinations.samples import send_sample
    from qarma.stream.destinations.wording import Writer

    options = settings.get(DeliveryOptions)
    address = settings.given.get("advertise") or settings.get(HttpOptions).http
    zone = EventOptions(timezone=settings.given.get("timezone")).zone
    writer = Writer(options.page_url or f"http://{address}", zone, "", {})
    if options.alertmanager:
        terminal.notify("Alertmanager gets no sample; `qarma status` shows what it was sent")
    if not (destinations := list_destinations(options, writer)):
        raise InputError("there is nowhere to send it; give --webhook or --notify")
    failed = 0
    for destination in destinations:
        is_delivered, answer = asyncio.run(send_sample(destination))
        outcome = "delivered" if is_delivered else "NOT DELIVERED"
        click.echo(printable(f"{destination.name}: {outcome}: {answer}"))
        failed += not is_delivered
    if failed:
        raise QarmaError(f"{failed} of {len(destinations)} did not take the sample")
