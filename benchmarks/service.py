"""The service on Apache Kafka, which shares the cores: throughput, latency and takeover."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import orjson
import polars as pl
import psutil
from confluent_kafka import Producer

from benchmarks.common import command, memory, ratings, run, scratch, show
from benchmarks.feeding import alert_consumer, calm_readings, fill, sensor_readings
from benchmarks.releases import LAST_RELEASE, install_release
from tests.support.brokers import ApacheKafka, KafkaCluster
from tests.support.service import Service, Topics, spread
from tests.support.soak import Soak

Rows = Iterator[tuple[Any, ...]]
TARGET = ("--target", "failure>=1", "--remine-every", "1d")
_BACKLOG = 600_000
_SENT_IN_A_PAUSE = 100_000  # so few that a paused worker stays in its group


@contextmanager
def service_maker() -> Iterator[Any]:
    """Yields a maker of services that are killed at the end."""
    with scratch() as folder, ExitStack() as made:
        numbers = iter(range(100))

        def make(topics: Topics, *flags: Any, env: dict[str, str] | None = None) -> Service:
            new = Service(topics, folder / f"worker-{next(numbers)}", *flags, env=env)
            made.callback(new.kill)
            return new

        yield make


@contextmanager
def start_broker() -> Iterator[tuple[str, Any]]:
    """Yields a broker's address, and a maker of services."""
    with (
        scratch() as folder,
        ApacheKafka(folder, quick_start=False) as broker,
        service_maker() as make,
    ):
        yield broker.address, make


def trained(service: Service, events: Any) -> Service:
    fill(service.start().topics, events)
    assert service.remine()["targets"][0]["alert_rules"]
    return service


def drain(service: Service, events: Any) -> tuple[float, float]:
    """Stop the service, fill its topic, and start it. Returns events a second, and peak memory."""
    before = service.get("/status")["events"]
    service.stop()
    fill(service.topics, events)
    total, peak = service.topics.bounds("events")[0][1], 0.0
    service.start(ready=False).wait_for(lambda status: status["workers"][0]["shards"])
    first, started = service.get("/status")["events"], time.perf_counter()
    while service.get("/status")["events"] < total:
        peak = max(peak, memory(psutil.Process(service.process.pid)))
        time.sleep(0.1)
    assert first - before < (total - before) / 4
    return (total - first) / (time.perf_counter() - started), peak


def measure_cpu(service: Service, values: list[bytes]) -> float:
    """The worker's processor seconds for a backlog of these, from the topic to the store."""
    process, before = psutil.Process(service.process.pid), service.get("/status")["events"]
    producer = Producer({"bootstrap.servers": service.topics.broker, "linger.ms": 50})
    topic, started = service.topics.name("events"), sum(process.cpu_times()[:2])
    for first in range(0, len(values), _SENT_IN_A_PAUSE):
        part = values[first : first + _SENT_IN_A_PAUSE]
        process.suspend()
        for value in part:
            producer.produce(topic, value)
        producer.flush()
        process.resume()
        while service.get("/status")["events"] < before + first + len(part):
            time.sleep(0.25)
    return sum(process.cpu_times()[:2]) - started


def peer_rate(kind: str, topics: Topics, count: int) -> float:
    with scratch() as folder:
        arguments = [kind, topics.broker, topics.name("events"), str(count), str(folder)]
        done = subprocess.run(
            [sys.executable, "-m", "benchmarks.peers.consumers", *arguments],
            stdout=subprocess.PIPE,
            check=True,
            timeout=600,
        )
    return float(done.stdout.split()[-1])


def throughput_rows() -> Rows:
    frame = ratings()
    # Other users, so that there are rules to fire while all the real ones are new.
    past = frame[frame.entity <= 600].assign(entity=lambda own: -own.entity).to_dict("records")
    flags = ("--target", "1036>=5", "--support", 0.02, "--max-items", 2, "--remine-every", "1d")
    with start_broker() as (broker, service):
        topics = Topics(broker)
        rate, _ = drain(trained(service(topics, *flags), past), frame.to_dict("records"))
        yield "qarma, ml-1m", f"{rate:,.0f}", ""
        for name, kind, count in (
            ("Faust agent with a RocksDB Table (first 50,000)", "faust", 50_000),
            ("Quix Streams", "quix", len(frame)),
            ("consume and decode only", "bare", len(frame)),
        ):
            theirs = peer_rate(kind, topics, count)
            yield name, f"{theirs:,.0f}", f"{rate / theirs:.2g}×"
        shuffled = frame.sample(frac=1, random_state=0).to_dict("records")
        rate, _ = drain(trained(service(Topics(broker), *flags), past), shuffled)
        yield "qarma, ml-1m shuffled", f"{rate:,.0f}", ""


def delays(topics: Topics, first: int, seconds: int, meanwhile: Any) -> Any:
    """Send 2,000 readings a second, and return the seconds from each event to its alert."""
    sent, found = {}, []

    def stamped() -> Iterator[dict[str, Any]]:
        events = sensor_readings(2000 * (seconds + 2), first, machines=10**9, labelled=False)
        for number, event in enumerate(events):
            if number >= 4000:  # in the first two seconds, our own clients are still connecting
                sent[event["entity"]] = time.perf_counter()
            yield event

    with alert_consumer(topics) as consumer, ThreadPoolExecutor(2) as pool:
        jobs, last = (
            [pool.submit(fill, topics, stamped(), 2000), pool.submit(meanwhile)],
            time.perf_counter(),
        )
        while not all(job.done() for job in jobs) or time.perf_counter() - last < 2:
            if (message := consumer.poll(0.1)) and (
                when := sent.pop(orjson.loads(message.value())["entity"], 0)
            ):
                last = time.perf_counter()
                found.append(last - when)
        for job in jobs:
            job.result()
    return np.array(found)


def latency_rows() -> Rows:
    """The broker is warmed up first, or its compiler would take a core from the first to run."""

    def row(name: str, found: Any) -> tuple[Any, ...]:
        quantiles = np.quantile(found, [0.5, 0.99, 1])
        return name, len(found), *(f"{1000 * each:,.0f} ms" for each in quantiles)

    def keep_remining() -> None:
        until = time.monotonic() + 25
        while time.monotonic() < until:
            service.remine()

    with start_broker() as (broker, make):
        for name, env in ((LAST_RELEASE, install_release()), ("Now", None)):
            service = make(topics := Topics(broker), *TARGET, env=env)
            trained(service, sensor_readings(100_000))
            delays(topics, 10**6, 30 if env else 3, lambda: None)
            yield row(f"{name}, steady", delays(topics, 2 * 10**6, 30, lambda: None))
            yield row(f"{name}, during remines", delays(topics, 3 * 10**6, 30, keep_remining))
            service.stop()


def takeover_delays(service: Service, make: Any) -> Any:
    others = [make(service.topics, *TARGET, env=service.env).start(ready=False) for _ in range(2)]
    leader = spread([service, *others])
    survivors = [worker for worker in (service, *others) if worker is not leader]
    total = service.get("/status")["events"] + 2000 * 32

    def kill_and_wait() -> None:
        """Until all is merged, or the alerts of a long pause would go unmeasured."""
        time.sleep(5)
        leader.kill()
        while survivors[0].get("/status")["events"] < total:
            time.sleep(1)

    found = delays(service.topics, 3 * 10**6, 30, kill_and_wait)
    for worker in (service, *others):
        worker.kill()
    return found


def save_rules(folder: Path, env: dict[str, str]) -> Path:
    pl.DataFrame(list(sensor_readings(20_000))).write_csv(past := folder / "past.csv")
    command("backtest", past, *TARGET[:2], "--save", folder / "rules", env=os.environ | env)
    return folder / "rules"


def list_results(service: Service) -> list[Any]:
    status = service.settle(service.get("/status")["events"])
    alerts = [(own["id"], own["status"], own["values"]) for own in service.topics.read("alerts")]
    return [status["histories"], sorted(alerts, key=lambda alert: alert[:2])]


def intake_rows() -> Rows:
    """The two take turns, so that both meet the same host."""
    env = install_release()
    with scratch() as folder, start_broker() as (broker, make):
        rules = ("--rules", save_rules(folder, env))
        cases = {
            "No rules yet": ((), sensor_readings),
            "Rules in force, and none fires": (rules, calm_readings),
            "One reading in a hundred opens an alert": (rules, sensor_readings),
            "The same, by rules that each has learned; ours give risks": (None, sensor_readings),
        }
        for name, (flags, make_readings) in cases.items():
            pair = [make(Topics(broker), *TARGET, *flags or (), env=own) for own in (env, None)]
            for service in pair:
                if flags is None:
                    trained(service, sensor_readings(20_000))
                else:
                    measure_cpu(service.start(), list(map(orjson.dumps, make_readings(20_000))))
            seconds = np.zeros(2)
            for first in range(20_000, _BACKLOG, _SENT_IN_A_PAUSE):
                values = list(map(orjson.dumps, make_readings(_SENT_IN_A_PAUSE, first)))
                seconds += [measure_cpu(service, values) for service in pair]
            assert flags is None or list_results(pair[0]) == list_results(pair[1])
            for service in pair:
                service.stop()
            old, new = _BACKLOG / seconds
            yield name, f"{old:,.0f}", f"{new:,.0f}", f"{new / old:.2f}×"


def takeover_rows() -> Rows:
    env = install_release()
    with start_broker() as (broker, make):
        pauses = []
        for own_env in (env, None):
            service = trained(make(Topics(broker), *TARGET, env=own_env), sensor_readings(100_000))
            delays(service.topics, 10**6, 30, lambda: None)  # leaves small batches to replay
            pauses.append(takeover_delays(service, make).max())
        old, new = pauses
        yield "Pause when a worker is killed", f"{old:.1f} s", f"{new:.1f} s", f"{new / old:.2f}×"


def soak_rows() -> Rows:
    faults, seed = int(os.environ.get("FAULTS", 200)), int(os.environ.get("SEED", 1))
    with scratch() as folder, KafkaCluster(folder) as cluster, service_maker() as make:
        yield seed, faults, *Soak(cluster, make, seed).survive(faults)


if __name__ == "__main__":
    compared = ["Work", LAST_RELEASE, "Now", "Ratio"]
    parts = {
        "throughput": lambda: show(
            "Throughput", ["Consumer", "Events a second", "qarma is"], throughput_rows()
        ),
        "latency": lambda: show(
            "Event to alert", ["Case", "Alerts", "Median", "p99", "Most"], latency_rows()
        ),
        "intake": lambda: show("Readings for each processor second", compared, intake_rows()),
        "takeover": lambda: show("Takeover", compared, takeover_rows()),
    }
    soak = {
        "soak": lambda: show(
            "Soak", ["Seed", "Faults", "Alerts due, all sent", "Repeats"], soak_rows()
        )
    }
    run(parts | soak if "soak" in sys.argv else parts)
