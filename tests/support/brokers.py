"""Real Apache Kafka nodes in KRaft mode, on loopback."""

import base64
import fcntl
import hashlib
import socket
import subprocess
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.support.ports import own_port
from tests.support.proxy import Proxy
from tests.support.waiting import wait_for

POM = Path(__file__).with_name("kafka") / "pom.xml"
CACHE = Path(__file__).parents[2] / ".cache"
_PROTOCOLS = "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,PROXIED:PLAINTEXT,SASL_SSL:SASL_SSL,SSL:SSL"
_SECURITY = "org.apache.kafka.common.security"
PASSWORD = "correct-horse-battery"


def fetch_once(name, *goal, then=None):
    """Have Maven fill a folder of the cache, unless it has before."""
    folder = CACHE / name
    CACHE.mkdir(exist_ok=True)
    with (CACHE / f"{name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # tests run in several processes
        if not (folder / "complete").exists():
            output = f"-DoutputDirectory={folder}"
            subprocess.run(["mvn", "-q", "-B", "-f", POM, *goal, output], check=True)
            if then:
                then(folder)
            (folder / "complete").touch()
    return folder


def kafka_jars():
    name = f"kafka-{hashlib.sha256(POM.read_bytes()).hexdigest()[:8]}"
    return fetch_once(name, "dependency:copy-dependencies") / "*"


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def _new_cluster_id():
    return base64.urlsafe_b64encode(b"q" + uuid.uuid4().bytes[1:]).decode().rstrip("=")


class ApacheKafka:
    """One node. A client that starts from `proxy()` does all its work through that proxy.

    With `certificate`, a PEM file that also holds its key, it has two more listeners. One is
    SASL_SSL. The other is SSL, and wants the same certificate from its clients. The SASL users
    `qarma` and `oauth-client` may do anything, and the user `limited` only what it is granted.
    """

    def __init__(self, folder, certificate=None, quick_start=True, configure=None, place=None):
        """`place` is the id of a cluster, and this node's controller port in it."""
        self.folder, self.process = Path(folder), None
        self.port, self.sasl_port, self.mutual_port = (own_port() for _ in range(3))
        cluster, controller = place or (_new_cluster_id(), own_port())
        self._proxy_port, self._behind_proxy = own_port(), own_port()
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
            "listeners": f"{listeners},CONTROLLER://127.0.0.1:{controller},"
            f"PROXIED://127.0.0.1:{self._behind_proxy}",
            "listener.security.protocol.map": _PROTOCOLS,
            "advertised.listeners": f"{listeners},PROXIED://127.0.0.1:{self._proxy_port}",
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
            logins = f'user_qarma="{PASSWORD}" user_limited="{PASSWORD}"'
            plain = f"{_SECURITY}.plain.PlainLoginModule required {logins};"
            scram = f"{_SECURITY}.scram.ScramLoginModule required;"
            # Kafka's own validator of unsigned tokens, which checks their times.
            oauth = f"{_SECURITY}.oauthbearer.OAuthBearerLoginModule required"
            settings |= {
                "ssl.keystore.type": "PEM",
                "ssl.keystore.location": certificate,
                "ssl.truststore.type": "PEM",
                "ssl.truststore.location": certificate,
                "listener.name.ssl.ssl.client.auth": "required",
                "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER",
                "listener.name.sasl_ssl.oauthbearer.sasl.jaas.config": oauth
                + ' unsecuredLoginStringClaim_sub="broker";',
                # With this, a session also ends when its token does.
                "listener.name.sasl_ssl.oauthbearer.connections.max.reauth.ms": 3_600_000,
                "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
                "super.users": "User:ANONYMOUS;User:qarma;User:oauth-client;User:CN=kafka",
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
        tool = ["kafka.tools.StorageTool", "format", "-t", cluster, "-c", self.config, *users]
        subprocess.run([*self.java, *tool], check=True, capture_output=True)

    def proxy(self):
        return Proxy(self._proxy_port, self._behind_proxy)

    def move_proxy(self):
        """Tell clients of another address, from the next start on."""
        old, self._proxy_port = self._proxy_port, own_port()
        self.config.write_text(self.config.read_text().replace(f":{old}", f":{self._proxy_port}"))

    def start(self, wait=True):
        log = self.folder / "kafka.log"
        with log.open("ab") as output:
            command = [*self.java, "kafka.Kafka", self.config]
            self.process = subprocess.Popen(command, stdout=output, stderr=output)
        return self.wait_until_listening() if wait else self

    def wait_until_listening(self):
        wait_for(lambda: is_listening(self.port) or self.process.poll() is not None, "Kafka")
        assert self.process.poll() is None, (self.folder / "kafka.log").read_text()
        return self

    def stop(self, gently=False):
        if self.process:
            self.process.terminate() if gently else self.process.kill()
            self.process.wait()

    __enter__ = start

    def __exit__(self, *_):
        self.stop()


class KafkaCluster:
    """Three nodes. Topics have three replicas, and a write needs two of them in sync."""

    def __init__(self, folder):
        controllers, cluster_id = [own_port() for _ in range(3)], _new_cluster_id()
        voters = ",".join(f"{n}@127.0.0.1:{port}" for n, port in enumerate(controllers, 1))
        shared = {
            "controller.quorum.voters": voters,
            "default.replication.factor": 3,
            "min.insync.replicas": 2,
            "offsets.topic.replication.factor": 3,
            "offsets.topic.num.partitions": 3,
            "broker.session.timeout.ms": 5000,
            "broker.heartbeat.interval.ms": 500,
            "leader.imbalance.check.interval.seconds": 20,
        }

        def make_node(number):
            (own := Path(folder, f"node-{number}")).mkdir()
            place = cluster_id, controllers[number - 1]
            return ApacheKafka(own, configure=lambda *_: shared | {"node.id": number}, place=place)

        with ThreadPoolExecutor() as pool:
            self.nodes = list(pool.map(make_node, (1, 2, 3)))
        self.address = ",".join(node.address for node in self.nodes)

    def __enter__(self):
        try:
            for node in [node.start(wait=False) for node in self.nodes]:
                node.wait_until_listening()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for node in self.nodes:
            node.stop()
