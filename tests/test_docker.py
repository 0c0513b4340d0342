"""Lints the Docker files, and runs the compose file's commands and settings without an engine."""

import re
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import yaml

from qarma.core.events.times import as_time
from tests.support.brokers import ApacheKafka
from tests.support.commands import clean_environment, path_with_qarma
from tests.support.ports import own_port
from tests.support.service import Service, spread

DOCKER, TOOLS = Path(__file__).parents[1] / "docker", Path(sys.executable).parent
SERVICES = yaml.safe_load((DOCKER / "compose.yaml").read_text())["services"]


def test_lint():
    subprocess.run([TOOLS / "hadolint", DOCKER / "Dockerfile"], check=True)
    schema = ["--builtin-schema", "vendor.compose-spec"]
    subprocess.run([TOOLS / "check-jsonschema", *schema, DOCKER / "compose.yaml"], check=True)
    published = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert len(published) == 3 and all(port.startswith("127.0.0.1:") for port in published)


def test_the_compose_files_commands(java, compiled, tmp_path):
    workers = [Service(None, tmp_path / f"worker-{n}", env={"QARMA_TOKEN": "t"}) for n in (1, 2)]
    places = {f"worker-{n}:6066": worker.address for n, worker in enumerate(workers, 1)}
    places["scheduler:8786"] = f"127.0.0.1:{own_port()}"

    def local(text):
        """Move every address to loopback, and fill in the variables."""
        text = re.sub(r"\$\{QARMA_TOKEN.*", "t", text)
        text = text.replace("${QARMA_SCHEDULER:-}", "tcp://scheduler:8786")
        return re.sub(r"[\w.-]+:\d{4,5}", lambda found: places[found[0]], text)

    def kafka_settings(port, controller):
        outside = own_port()
        for hosts, own in (
            ("kafka:19092 0.0.0.0:19092", port),
            ("kafka:9093", controller),
            ("0.0.0.0:9092 127.0.0.1:9092", outside),
        ):
            places.update(dict.fromkeys(hosts.split(), f"127.0.0.1:{own}"))
        given = SERVICES["kafka"]["environment"].items()
        return {n[6:].lower().replace("_", "."): local(v) for n, v in given} | {
            "log.dirs": tmp_path / "logs"
        }

    with ExitStack() as running:
        running.enter_context(ApacheKafka(tmp_path, configure=kafka_settings))

        def start(name, *more, **image):
            environment = {n: local(v) for n, v in SERVICES[name].get("environment", {}).items()}
            with (tmp_path / f"{name}.log").open("w") as log:
                process = subprocess.Popen(
                    [*map(local, SERVICES[name]["command"]), *more],
                    env=clean_environment(PATH=path_with_qarma(), **image | environment),
                    cwd=tmp_path,
                    stderr=log,
                )
            running.callback(process.wait)
            running.callback(process.kill)
            return process

        start("scheduler")
        start("miner", "--host", "127.0.0.1")
        for worker in workers:
            image = {"QARMA_HTTP": worker.address, "QARMA_DATA_DIR": str(worker.folder)}
            worker.process = start(worker.folder.name, **image)
        spread(workers)
        check = re.search(r'"(import urllib.*)"', (DOCKER / "Dockerfile").read_text())[1]
        subprocess.run(
            [sys.executable, "-c", check.replace("127.0.0.1:6066", workers[0].address)], check=True
        )
        assert start("producer").wait(200) == 0, (tmp_path / "producer.log").read_text()
        workers[1].settle(70_200)
        recent = workers[1].get("/alerts?limit=1000")["recent"]
        assert len(recent) > 100
        assert all(0 <= time.time() - as_time(alert["time"]) < 86400 for alert in recent)
