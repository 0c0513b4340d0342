"""One real Apache Kafka node in KRaft mode, on loopback."""

import base64
import fcntl
import hashlib
import shutil
import socket
import subprocess
import uuid
from pathlib import Path

from tests.support.ports import own_port
from tests.support.waiting import wait_for

POM = Path(__file__).with_name("kafka") / "pom.xml"
CACHE = Path(__file__).parents[2] / ".cache"
_PROTOCOLS = "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL,SSL:SSL"
PASSWORD = "correct-horse-battery"


def has_java():
    return bool(shutil.which("java") and shutil.which("mvn"))


def kafka_jars():
    folder = CACHE / f"kafka-{hashlib.sha256(POM.read_bytes()).hexdigest()[:8]}"
    CACHE.mkdir(exist_ok=True)
    with (CACHE / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # tests run in several processes
        if not (folder / "complete").exists():
            goal = ["dependency:copy-dependencies", f"-DoutputDirectory={folder}"]
            subprocess.run(["mvn", "-q", "-B", "-f", POM, *goal], check=True)
            (folder / "complete").touch()
    return folder / "*"


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class ApacheKafka:
    """With `certificate`, a PEM file that also holds its key, it has two more listeners.

    One is SASL_SSL. The other is SSL, and wants the same certificate from its clients.
    """

    def __init__(self, folder, certificate=None, quick_start=True, configure=None):
        self.folder, self.process = Path(folder), None
        self.port, self.sasl_port, self.mutual_port, controller = (own_port() for _ in range(4))
        self.address = f"127.0.0.1:{self.port}"
        listeners = f"PLAINTEXT://{self.address}"
        if certificate:
            listeners += (
                f",SASL_SSL://127.0.0.1:{self.sasl_port},SSL://127.0.0.1:{self.mutual_port}"
            )
        settings = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@127.0.0.1:{controller}",
            "controller.listener.names": "CONTROLLER",
            "listeners": f"{listeners},CONTROLLER://127.0.0.1:{controller}",
            "listener.security.protocol.map": _PROTOCOLS,
            "advertised.listeners": listeners,
            "log.dirs": self.folder / "logs",
            "auto.create.topics.enable": "false",
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "transaction.state.log.num.partitions": 1,
            "group.initial.rebalance.delay.ms": 0,
            "log.index.size.max.bytes": 1 << 20,
        }
        if configure:
            settings |= configure(self.port, controller)
        users = []
        if certificate:
            modules = "org.apache.kafka.common.security"
            plain = f'{modules}.plain.PlainLoginModule required user_qarma="{PASSWORD}";'
            scram = f"{modules}.scram.ScramLoginModule required;"
            settings |= {
                "ssl.keystore.type": "PEM",
                "ssl.keystore.location": certificate,
                "ssl.truststore.type": "PEM",
                "ssl.truststore.location": certificate,
                "listener.name.ssl.ssl.client.auth": "required",
                "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
                "listener.name.sasl_ssl.plain.sasl.jaas.config": plain,
            }
            for bits in (256, 512):
                settings[f"listener.name.sasl_ssl.scram-sha-{bits}.sasl.jaas.config"] = scram
                users += ["--add-scram", f"SCRAM-SHA-{bits}=[name=qarma,password={PASSWORD}]"]
        self.config = self.folder / "server.properties"
        self.config.write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
        self.java = ["java", "-Xmx768m", "-XX:+UseSerialGC", "-cp", str(kafka_jars())]
        self.java += ["-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"]
        self.java += ["-XX:TieredStopAtLevel=1"] if quick_start else []
        cluster = base64.urlsafe_b64encode(b"q" + uuid.uuid4().bytes[1:]).decode().rstrip("=")
        tool = ["kafka.tools.StorageTool", "format", "-t", cluster, "-c", self.config, *users]
        subprocess.run([*self.java, *tool], check=True, capture_output=True)

    def start(self):
        log = self.folder / "kafka.log"
        with log.open("ab") as output:
            command = [*self.java, "kafka.Kafka", self.config]
            self.process = subprocess.Popen(command, stdout=output, stderr=output)
        wait_for(lambda: is_listening(self.port) or self.process.poll() is not None, "Kafka")
        assert self.process.poll() is None, log.read_text()
        return self

    def stop(self, gently=False):
        if self.process:
            self.process.terminate() if gently else self.process.kill()
            self.process.wait()

    __enter__ = start

    def __exit__(self, *_):
        self.stop()
