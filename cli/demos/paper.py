"""The demo on the paper's generator: rules that detect a labelled class."""

import time

from qarma.cli.commands.alerts import alert_line
from qarma.cli.demos.stage import Stage, say
from qarma.core.generators.rare_events import TARGET, readings
from qarma.core.histories.targets import parse_target

FLAGS = ("--target", TARGET)
_SHOWN = 3  # alerts: enough to see what one looks like


def play(stage: Stage, seed: int) -> None:
    stage.send(list(readings(2 * seed)), "readings of 100 machines, each labelled with its class")
    stage.wait_for_miner()
    status, alerting = stage.learn()
    say(
        f"\nLearned {status.rules:,} rules from {status.events:,} events, and chose "
        f"{len(alerting)} to alert on:"
    )
    for rule in alerting:
        say(f"  {rule.text}  (right {rule.count} of {rule.antecedent_count} times)")

    # These end now, so that the page shows what it would at a plant.
    unseen, target = list(readings(2 * seed + 1, until=time.time())), parse_target(TARGET)
    failing = {(e["entity"], e["time"]) for e in unseen if e.pop(target.item) >= target.value}
    stage.send(unseen, "unseen readings, without their class")
    raised = stage.read_opened()
    say(f"\n{len(raised)} alerts came back, such as")
    for alert in raised[:_SHOWN]:
        say(f"  {alert_line(alert)}")
    right = sum((alert.entity, alert.time) in failing for alert in raised)
    say(
        f"\n{right} of the {len(raised)} alerts were right; {len(failing)} of the {len(unseen):,} "
        "readings needed maintenance."
    )
