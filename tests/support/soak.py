"""Two workers on three brokers under faults drawn from a seed, against an undisturbed run."""

import json
import random
import shutil
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

from tests.support import plant
from tests.support.chaos import compare_with_undisturbed
from tests.support.destinations import Mailbox, receiving
from tests.support.proxy import FETCH, HEARTBEAT, PRODUCE, Request
from tests.support.service import Topics, spread

_EVENTS_PER_FAULT = 200
# Checkpoints and trims are due all the time, so that faults strike those too.
_FLAGS = (*plant.FLAGS, "--checkpoint-after", "20KB")


class Soak:
    def __init__(self, cluster, make_service, seed):
        self.cluster, self.rng, self.topics = cluster, random.Random(seed), Topics(cluster.address)
        self.proxies = [node.proxy() for node in cluster.nodes]
        self.make_service, self.workers, self.swallowed = make_service, [], []

    def survive(self, count):
        """Returns how many alerts were due, and how many came more than once."""
        train = plant.readings(1500)
        test = plant.readings(_EVENTS_PER_FAULT * count, seed=1, first=1500, labelled=False)
        self.topics.create("events", 2)
        with ExitStack() as parts:
            for proxy in self.proxies:
                parts.enter_context(proxy)
            producer = parts.enter_context(self.topics.producer(enable_idempotence=True))
            sender = parts.enter_context(ThreadPoolExecutor(1))
            parts.push(self._show_logs)
            self.server, self.mailbox = map(parts.enter_context, (receiving(), Mailbox()))
            # The plant's readings are older than any default would allow.
            flags = *_FLAGS, "--max-alert-age", "5000w", "--webhook", self.server.url
            flags += "--notify", self.mailbox.address()
            self.workers = [
                self.make_service(self.topics.through(*self.proxies), *flags) for _ in "12"
            ]
            spread([worker.start(ready=False) for worker in self.workers])
            self._send(producer, train, seconds=0)
            self.workers[0].remine()
            self.workers[1].wait_for(lambda status: status["rules_version"])

            for number, fault in enumerate(self._draw(count)):
                print(time.strftime("%T"), number + 1, fault.__name__, file=sys.stderr)
                events = test[number * _EVENTS_PER_FAULT :][:_EVENTS_PER_FAULT]
                sending = sender.submit(self._send, producer, events, seconds=2.5)
                if self.rng.random() < 0.15:
                    sender.submit(self.rng.choice(self.workers).request_remine)  # it may fail
                time.sleep(self.rng.uniform(0.1, 2))  # the random moment
                fault()
                sending.result()
                assert all(worker.process.poll() is None for worker in self.workers)
                if self.rng.random() < 0.35:  # or the next fault strikes during the recovery
                    self._recover(len(train) + (number + 1) * _EVENTS_PER_FAULT)
            self._recover(len(train + test))
            spread(self.workers)
            self._check_deliveries(plant.expected_alerts(train, test), most_repeats=count)
            return compare_with_undisturbed(self.workers, self.topics, train, test)

    def _check_deliveries(self, expected, most_repeats):
        """A fault between sending and recording repeats that one message."""

        def has_delivered_all(status):
            counts = [(own["delivered"], own["waiting"]) for own in status["destinations"]]
            return counts == [(len(expected), 0)] * 2

        self.workers[0].wait_for(has_delivered_all, timeout=180)
        posted = [alert | {"rules_version": 1} for alert in self.server.taken()]
        assert plant.by_entity(posted) == plant.by_entity(expected)
        assert len(posted) - len(expected) <= most_repeats
        assert 0 < len(self.mailbox.mails) < len(expected) / 5

    def _draw(self, count):
        """Each kind once in every round, so that a short run has them all."""
        kinds = [self.kill_worker, self.freeze_worker, self.lose_folder, self.kill_broker]
        kinds += [self.silence_connections, self.cut_connections, self.fail_webhook]
        rounds = [self.rng.sample(kinds, len(kinds)) for _ in range(count)]
        return [fault for own in rounds for fault in own][:count]

    def _send(self, producer, events, seconds):
        sent = []
        for event in events:
            time.sleep(seconds / len(events))
            value, key = json.dumps(event).encode(), event["entity"].encode()
            sent.append(producer.send(self.topics.name("events"), value, key))
        for each in sent:
            each.get()

    def _recover(self, events):
        for worker in self.workers:
            worker.settle(events)
        while self.swallowed:
            with suppress(OSError, AssertionError):  # its broker is down
                self.swallowed.pop().deliver_late()

    def _show_logs(self, failure, *_):
        for worker in self.workers if failure else ():
            print(worker.log[-8000:], file=sys.stderr)

    def _pause(self):
        """Sometimes for longer than a session, so that shards move."""
        is_long = self.rng.random() < 0.4
        time.sleep(self.rng.uniform(0, 3) + 8 * is_long)

    def kill_worker(self):
        (worker := self.rng.choice(self.workers)).kill()
        self._pause()
        worker.start(ready=False)

    def freeze_worker(self):
        (process := self.rng.choice(self.workers).process).send_signal(signal.SIGSTOP)
        self._pause()
        process.send_signal(signal.SIGCONT)

    def lose_folder(self):
        (worker := self.rng.choice(self.workers)).kill()
        shutil.rmtree(worker.folder, ignore_errors=True)  # it may not have made one yet
        worker.start(ready=False)

    def kill_broker(self):
        for node in self.cluster.nodes:
            node.wait_until_listening()
        (node := self.rng.choice(self.cluster.nodes)).stop()
        self._pause()
        node.start(wait=False)

    def silence_connections(self):
        key, proxy = self.rng.choice([PRODUCE, PRODUCE, FETCH, HEARTBEAT, None]), self._any_proxy()

        def swallow(request):
            request.swallow()
            self.swallowed += [request] * (key == PRODUCE)

        if key is None:
            for link in list(proxy.links):
                link.is_silent = True
        for each in self.proxies if key is not None else ():
            each.once(lambda request: request.key == key, swallow)

    def cut_connections(self):
        self._any_proxy().cut_all()
        for proxy in self.proxies:
            proxy.once(lambda request: request.key == PRODUCE, Request.lose_answer)

    def fail_webhook(self):
        status, until = self.rng.choice([500, 502, 503]), time.time() + self.rng.uniform(1, 10)
        self.server.answer = lambda post: (status, {}) if post.time < until else None

    def _any_proxy(self):
        return self.rng.choice(self.proxies)
