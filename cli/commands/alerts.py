import sys
from itertools import islice

import click

from qarma.cli.flags import count_option, format_option
from qarma.cli.settings import Settings, with_settings
from qarma.cli.terminal import describe_cause, notify
from qarma.core.alerts.messages import Alert
from qarma.core.events.options import ZoneOptions
from qarma.core.events.zones import localize_text
from qarma.core.rules.conditions import printable
from qarma.stream.answers.alerts import read_sent_alert
from qarma.stream.kafka.options import KafkaOptions


@click.command()
@with_settings(KafkaOptions, ZoneOptions)
@click.option("--new", is_flag=True, help="Skip the alerts that were sent before now.")
@click.option(
    "--follow/--no-follow",
    default=True,
    help="Wait for more, or stop at the last. [default: follow]",
)
@count_option("--limit", "Stop after this many alerts.", least=1)
@format_option(
    "table|jsonl", "Print a line of text or of JSON for each alert. [default: table on a terminal]"
)
def alerts(
    settings: Settings, new: bool, follow: bool, limit: int | None, form: str | None
) -> None:
    """Print alerts as they come.

    It reads the alerts topic from its start, and then waits for more until Ctrl-C.

    \b
    Example:
      qarma alerts --no-follow
    """
    from qarma.stream.kafka.user_clients import consume_alerts

    as_table = form == "table" if form else sys.stdout.isatty()
    zone = settings.get(ZoneOptions).zone
    for message in islice(consume_alerts(settings.get(KafkaOptions), new, follow), limit):
        if not as_table:
            line = message
        elif alert := read_sent_alert(message):
            line = localize_text(alert_line(alert), zone).encode()
        else:
            notify("passed over a message that is no alert")
            continue
        sys.stdout.buffer.write(line + b"\n")
        sys.stdout.buffer.flush()


def alert_line(alert: Alert) -> str:
    why = "{}  ({})".format(*describe_cause(alert)) if alert.status == "firing" else alert.target
    if alert.status == "firing" and alert.risk_text and not alert.departures:
        why += f"  {alert.risk_text}"
    why += "  (late)" * alert.late + f"  ({alert.reason})" * bool(alert.reason)
    when = "" if alert.time is None else f"{alert.time}  "
    return printable(f"{when}{alert.status:8}  {alert.entity}  {why}  [{alert.id}]")
