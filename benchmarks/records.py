"""A plant's record: what answers teach, what a realistic export costs, and the price at intake."""

import json
import statistics
import warnings
from collections.abc import Iterator
from typing import Any

from benchmarks.common import run, scratch, show
from benchmarks.feeding import fill, sensor_readings
from benchmarks.service import TARGET, measure_cpu, start_broker
from qarma.core.generators.fleet import ZONE
from tests.support import team
from tests.support.commands import qarma
from tests.support.service import Topics

Rows = Iterator[tuple[Any, ...]]
COUNT = 90_000  # readings in one turn
FLAGS = (
    *("--failure-end", "end", "--merge-failures", "2s", "--running", "sensor_3>=20"),
    *("--settle", "2s", "--lead", "1s", "--valid", "sensor_4=20..80", "--category", "mode"),
    *("--timezone", "Europe/Berlin"),
)


def answer_rows() -> Rows:
    for answers in (True, False):
        months = list(team.simulate(answers=answers))
        for month in months[::6]:
            since = months[max(month.number - 5, 1) : month.number + 1]
            records = "; ".join(
                f"{text.partition(' ->')[0]} ({share:.0%})" for text, share in month.records.items()
            )
            counts = (sum(own[field] for own in since) for field in (2, 3, 4))
            yield "yes" if answers else "no", month.number, records, *counts


def fleet_rows() -> Rows:
    for seed in range(5):
        cells = []
        for kind, zone in (((), ()), (("--realistic",), ("--timezone", ZONE))):
            with scratch() as folder:
                qarma("generate", "fleet", "--seed", seed, *kind, cwd=folder)
                files = sorted(folder.glob("pumps/export/*.csv"))
                qarma("inspect", *files, *zone, "--write", cwd=folder)
                done = qarma("backtest", *files, "--format", "json", cwd=folder)
            (result,) = json.loads(done.stdout)["targets"]
            cells += [
                f"{result['failures_caught']} of {result['failures']}",
                result["false_visits"],
            ]
        yield seed, *cells


def plant_readings(count: int, first: int, machines: int) -> Iterator[dict[str, Any]]:
    """With a code, and in the backlog one failure in 10,000 readings, each with its end."""
    for number, event in enumerate(sensor_readings(count, first, machines, labelled=not first)):
        fails = event.pop("failure", number % 10_007 == 0)
        yield (
            event
            | {"mode": number % 3}
            | ({"failure": 1, "end": event["time"] + 1} if fails else {})
        )


def intake_rows() -> Rows:
    """Both services fire the same typed rule, since their learned rules would differ."""
    with start_broker() as (broker, service):
        fixed = (*TARGET, "--horizon", "5s", "--promote", "manual", "--max-items", 2)
        workers = [service(Topics(broker), *fixed, *flags).start() for flags in ((), FLAGS)]
        for worker in workers:
            fill(worker.topics, plant_readings(10_000, 0, 100))
            worker.remine()
            worker.post("/rules", text="sensor_0 >= 65 and sensor_1 >= 65", accept=True)
        turns = []
        for first in range(COUNT, 12 * COUNT, COUNT):
            values = [json.dumps(event).encode() for event in plant_readings(COUNT, first, 1000)]
            turns.append([COUNT / measure_cpu(worker, values) for worker in workers])
    plain, flagged = map(statistics.median, zip(*turns, strict=True))
    yield f"{plain:,.0f}", f"{flagged:,.0f}", f"{flagged / plain:.2f}×"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tables = {
        "answers": (
            ["Answers", "Month", "Rules", "Faults", "Failures", "False alerts"],
            answer_rows,
        ),
        "fleet": (["Seed", "Clean", "False visits", "Realistic", "False visits"], fleet_rows),
        "intake": (["Without the flags", "With them", "Ratio"], intake_rows),
    }
    run({n: lambda n=n: show(n, tables[n][0], tables[n][1]()) for n in tables})
