"""The demo on the pumps: from no failure at all, through answered alerts, to failure rules."""

import time
from statistics import median

from qarma.cli.demos.stage import Stage, say
from qarma.cli.terminal import describe_cause, progress_bar
from qarma.core.alerts.messages import Alert
from qarma.core.events.times import as_time, format_time, time_json
from qarma.core.events.wrapping.envelopes import Record
from qarma.core.generators.fleet import Row, export_files
from qarma.core.rules.wording import span_text

FLAGS = ("--unusual", "--horizon", "2d", "--max-items", "2")
_NO_SENSORS = ("Record", "Timestamp", "Asset", "Work Order")
_FAULT_SECONDS = 3 * 86400  # the generator's faults take at most so long to stop a pump
_SHOWN = 2  # alerts: enough to see what one looks like

Failures = list[tuple[str, float]]  # the pump and the time


def play(stage: Stage, seed: int) -> None:
    files = export_files(seed)
    tables = [rows for path, rows in files.items() if "failures" not in path]
    # The last reading is to be of just now, so that the page shows what it would at a plant.
    delay = time.time() // 60 * 60 - as_time(tables[-1][-1]["Timestamp"])
    first, second, third, *later = ([_make_event(row, delay) for row in rows] for rows in tables)
    logs = (row for path, rows in files.items() if "failures" in path for row in rows)
    failures = [(str(row["Asset"]), as_time(row["Stopped At"]) + delay) for row in logs]

    say("\n1. The first month. Nobody has recorded a failure, so qarma learns what is normal.")
    stage.send(first, "readings of 40 pumps")
    _, rules = stage.learn()
    say(f"It now watches {len(rules) // 3} sensors, by rules such as\n  {rules[-3].text}")

    say("\n2. The next two months. qarma still knows of no failure, and flags what is unusual.")
    stage.send(second + third, "more readings")
    unusual = stage.read_opened()
    say(f"{len(unusual)} alerts came back, such as")
    for alert in [alert for alert in unusual if _find_failure(alert, failures)][:_SHOWN]:
        _show(alert)

    say("\n3. The team looks at each pump that alerted, and answers. The demo plays their part.")
    real = _answer(stage, unusual, failures)
    say(f"They found {real} real faults, and {len(unusual) - real} alerts were false alarms.")
    stage.wait_for_miner()
    rules = [rule for rule in stage.learn()[1] if not rule.is_unusual]
    say("From the real faults, qarma has learned failure rules:")
    for rule in rules:
        say(f"  {rule.text}")

    say("\n4. The fourth month. Those rules now warn of failures.")
    stage.send([event for events in later for event in events], "more readings")
    alerts = stage.read_opened()[len(unusual) :]
    _judge(alerts, failures, as_time(later[0][0]["time"]))
    # The latest stay open, for whoever looks at the page.
    settled = [own for own in alerts if as_time(own.time) < time.time() - _FAULT_SECONDS]
    _answer(stage, [own for own in settled if not own.departures], failures)


def _make_event(row: Row, delay: float) -> Record:
    values = {name: float(v) for name, v in row.items() if name not in _NO_SENSORS and v != ""}
    return {"entity": row["Asset"], "time": time_json(as_time(row["Timestamp"]) + delay), **values}


def _show(alert: Alert) -> None:
    what, values = describe_cause(alert)
    say(f"  {format_time(as_time(alert.time))}  {alert.entity}  {what}\n      {values}")


def _find_failure(alert: Alert, failures: Failures) -> float | None:
    opened = as_time(alert.time)
    own = (at for pump, at in failures if pump == alert.entity)
    return next((at for at in own if opened <= at <= opened + _FAULT_SECONDS), None)


def _answer(stage: Stage, alerts: list[Alert], failures: Failures) -> int:
    """Returns how many were real."""
    real = [_find_failure(alert, failures) is not None for alert in alerts]
    with progress_bar("answering") as progress:
        for number, (alert, is_real) in enumerate(zip(alerts, real, strict=True)):
            outcome = "real_fault" if is_real else "false_alarm"
            stage.client.post(f"/alerts/{alert.id}/acknowledge", outcome=outcome, by="the demo")
            progress(number / len(alerts))
    return sum(real)


def _judge(alerts: list[Alert], failures: Failures, start: float) -> None:
    warned: dict[bool, dict[float, Alert]] = {False: {}, True: {}}  # by whether they were unusual
    for alert in alerts:
        if at := _find_failure(alert, failures):
            warned[bool(alert.departures)].setdefault(at, alert)
    ahead = {at: at - as_time(alert.time) for at, alert in warned[False].items()}
    for at in list(ahead)[:_SHOWN]:
        _show(warned[False][at])
        say(f"      The pump failed {span_text(ahead[at])} later.")
    count, new = sum(at >= start for _, at in failures), len(warned[True].keys() - ahead.keys())
    typically = f", typically {span_text(median(ahead.values()))} ahead" if ahead else ""
    say(
        f"\nThe learned rules warned of {len(ahead)} of {count} failures{typically}.\n"
        f"Unusual alerts caught {new} more: this month brought a kind that was never seen before."
    )
