"""A service in processes of its own, with plain kafka-python clients around it."""

import json
import signal
import subprocess
import urllib.error
import urllib.request
import uuid
from contextlib import closing, suppress
from pathlib import Path

import psutil
from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition
from kafka.admin import ConfigResource

from tests.support.commands import QARMA, clean_environment, qarma
from tests.support.ports import own_port
from tests.support.waiting import wait_for

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Topics:
    """One service's topics, under a prefix of their own."""

    def __init__(self, broker, prefix=None):
        self.broker, self.prefix = broker, prefix or f"t{uuid.uuid4().hex[:10]}"
        self.flags = ["--broker", broker, "--topic-prefix", self.prefix]

    def name(self, topic):
        return f"{self.prefix}.{topic}"

    def admin(self):
        return closing(KafkaAdminClient(bootstrap_servers=self.broker))

    def through(self, *proxies):
        """The same topics, for a client that is to reach them through proxies."""
        return Topics(",".join(proxy.address for proxy in proxies), self.prefix)

    def create(self, topic, partitions, settings=None):
        with self.admin() as admin:
            wanted = {"num_partitions": partitions, "replication_factor": -1}
            wanted["configs"] = settings or {}
            admin.create_topics({self.name(topic): wanted}, wait_for_metadata=True)

    def names(self):
        with self.admin() as admin:
            return admin.list_topics()

    def needs(self, *flags):
        return json.loads(qarma("topics", *self.flags, *flags, "--format", "json").stdout)

    def create_all(self, *flags, **more_settings):
        """Create the service's topics beforehand, from what `qarma topics` prints."""
        for topic in self.needs(*flags)["topics"]:
            role = topic["name"].removeprefix(f"{self.prefix}.")
            settings = topic["required_settings"] | more_settings.get("all", {})
            self.create(role, topic["partitions"], settings | more_settings.get(role, {}))

    def settings(self, topic):
        name = self.name(topic)
        with self.admin() as admin:
            found = admin.describe_configs([ConfigResource("topic", name)], config_filter="all")
        return {key: each["value"] for key, each in found["topic"][name].items()}

    def alter(self, topic, settings):
        with self.admin() as admin:
            admin.alter_configs([ConfigResource("topic", self.name(topic), settings)])
        wait_for(lambda: settings.items() <= self.settings(topic).items(), "the new settings")

    def age_out(self, topic, before=None):
        """Delete records as retention would: all, or those before an offset."""
        ends = {n: before or end for n, (_, end) in enumerate(self.bounds(topic))}
        with self.admin() as admin:
            admin.delete_records({TopicPartition(self.name(topic), n): ends[n] for n in ends})

    def producer(self, **options):
        options = {"linger_ms": 10, "batch_size": 128 * 1024} | options
        return closing(KafkaProducer(bootstrap_servers=self.broker, **options))

    def send(self, events, topic="events", **where):
        with self.producer() as producer:
            for event in events:
                is_raw = event is None or isinstance(event, bytes)
                value = event if is_raw else json.dumps(event).encode()
                key = {"key": b"pump-0"} if event is None else {}
                producer.send(self.name(topic), value, **key | where)
            producer.flush()

    def _consumer(self, topic):
        consumer = KafkaConsumer(bootstrap_servers=self.broker, auto_offset_reset="earliest")
        numbers = consumer.partitions_for_topic(self.name(topic))
        consumer.assign([TopicPartition(self.name(topic), number) for number in numbers])
        return closing(consumer)

    def bounds(self, topic):
        with self._consumer(topic) as consumer:
            partitions = sorted(consumer.assignment())
            firsts, ends = consumer.beginning_offsets(partitions), consumer.end_offsets(partitions)
            return [(firsts[each], ends[each]) for each in partitions]

    def messages(self, topic):
        found = []
        with self._consumer(topic) as consumer:
            ends = consumer.end_offsets(list(consumer.assignment()))
            while any(consumer.position(each) < end for each, end in ends.items()):
                found += [m for batch in consumer.poll(timeout_ms=200).values() for m in batch]
        return found

    def read(self, topic):
        return [json.loads(message.value) for message in self.messages(topic)]


class Service:
    def __init__(self, topics, folder, *flags, env=None):
        self.topics, self.folder, self.flags, self.env = topics, Path(folder), flags, env or {}
        self.address, self.process = f"127.0.0.1:{own_port()}", None
        self.url = f"http://{self.address}"
        self.log_file = self.folder.with_suffix(".log")

    def start(self, *flags, ready=True):
        self.flags = flags or self.flags
        command = [*QARMA, "serve", *(self.topics.flags if self.topics else [])]
        command += ["--http", self.address, "--data-dir", self.folder, *self.flags]
        env = {"QARMA_REMINE_EVERY": "1d"} | self.env  # no timer strikes on a slow machine
        with self.log_file.open("ab") as log:
            self.process = subprocess.Popen(
                list(map(str, command)), stderr=log, env=clean_environment(**env)
            )
        return self.wait_until_ready() if ready else self

    def wait_until_ready(self):
        self.wait_for(lambda status: status["ready"])
        return self

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(10) == 0, self.log

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def exit_status(self):
        return self.process.wait(60)

    def refusal(self, *flags):
        """Start a worker that must not run, and return its last words."""
        assert self.start(*flags, ready=False).exit_status() == 2, self.log
        return self.log.splitlines()[-1]

    def wait_for_log(self, words):
        wait_for(lambda: words in self.log, lambda: f"{words!r} in\n{self.log}")

    def descendants(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    @property
    def log(self):
        return self.log_file.read_text()

    def request(self, path, method="GET", headers=None, body=None):
        """Return the status, the headers and the body."""
        if headers is None and "QARMA_TOKEN" in self.env:
            headers = {"Authorization": f"Bearer {self.env['QARMA_TOKEN']}"}
        headers = ({"Content-Type": "application/json"} if body else {}) | (headers or {})
        request = urllib.request.Request(self.url + path, body, headers, method=method)
        try:
            with _DIRECT.open(request, timeout=60) as response:
                return response.status, response.headers, response.read()
        except urllib.error.HTTPError as error:
            return error.code, error.headers, error.read()

    def get(self, path, method="GET", status=200):
        code, _, body = self.request(path, method)
        assert code == status, body
        return json.loads(body)

    def post(self, path, status=200, **fields):
        code, _, body = self.request(path, "POST", body=json.dumps(fields).encode())
        assert code == status, body
        return json.loads(body)

    def wait_for(self, condition, timeout=90):
        """Wait for a status that meets the condition, and return it."""
        seen = {}

        def met():
            assert self.process.poll() is None, self.log
            with suppress(OSError):
                seen.update(self.get("/status"))
                return condition(seen) and seen

        return wait_for(met, lambda: f"a status other than {seen}\n{self.log}", timeout)

    def settle(self, events):
        """Wait until this many events are merged, and their alerts are sent."""
        status = self.wait_for(
            lambda s: s["ready"] and s["events"] >= events and not s["unsent_alerts"]
        )
        assert status["events"] == events
        return status

    def request_remine(self):
        return self.get("/remine", "POST", 202)["request"]

    def remine(self, fails=False):
        request = self.request_remine()
        status = self.wait_for(lambda status: status["remine"]["answered"] >= request)
        assert bool(status["remine"]["error"]) == fails, status["remine"]
        return status

    def rules(self):
        found = []
        while page := self.get(f"/rules?limit=10000&offset={len(found)}")["rules"]:
            found += page
        return found


def spread(workers):
    """Wait until the shards are spread over just these workers, and return the leader."""

    def is_spread(status):
        with_shards = [worker for worker in status["workers"] if worker["shards"]]
        addresses = {worker["address"] for worker in with_shards}
        owned = sorted(shard for worker in with_shards for shard in worker["shards"])
        return (
            status["ready"] and owned == [0, 1, 2, 3] and addresses == {w.address for w in workers}
        )

    for worker in workers:
        status = worker.wait_for(is_spread)
    (leader,) = [each["address"] for each in status["workers"] if each["leader"]]
    return next(worker for worker in workers if worker.address == leader)


def send_across_a_kill_and_a_move(first, second, events, stored):
    """A third each: before a kill, while it is down, and after `second` has taken shards over."""
    topics, third = first.topics, len(events) // 3
    topics.send(events[:third])
    first.settle(stored + third)
    first.kill()
    topics.send(events[third : 2 * third])
    first.start().settle(stored + 2 * third)
    spread([first, second.start(ready=False)])
    topics.send(events[2 * third :])
    first.settle(stored + len(events))
