"""Servers that alerts are delivered to, on loopback."""

import email
import email.policy
import json
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler
from typing import NamedTuple

from aiosmtpd.controller import Controller

from tests.support.ports import own_port
from tests.support.web import serving

SECRET = "s3cr3t-of-the-address"


class Post(NamedTuple):
    path: str
    headers: dict
    body: bytes
    time: float
    status: int

    @property
    def json(self):
        return json.loads(self.body)


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        post = Post(self.path, dict(self.headers), body, time.time(), 0)
        status, headers = self.server.answer(post) or (200, {})
        self.server.posts.append(post._replace(status=status))
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(f"thanks from {self.path}".encode())

    def log_message(self, *_):
        pass


@contextmanager
def receiving():
    """Its `answer` may give a status and headers for a post. `taken` lists what got a 200."""
    with serving(_Handler) as server:
        server.posts, server.answer = [], lambda post: None
        server.host = server.url.removeprefix("http://")
        server.taken = lambda path="": [
            post.json for post in server.posts if post.status == 200 and path in post.path
        ]
        yield server


class Mailbox:
    def __init__(self):
        self.port, self.mails, self.refusals = own_port(), [], {}
        self._controller = None

    def address(self, to="team@example.com"):
        return f"mailto://127.0.0.1:{self.port}?from=qarma@example.com&to={to}"

    def __enter__(self):
        self._controller = Controller(self, "127.0.0.1", self.port, ready_timeout=60)
        self._controller.start()
        return self

    def __exit__(self, *_):
        self._controller.stop()

    @property
    def subjects(self):
        return [mail["Subject"] for mail in self.mails]

    async def handle_RCPT(self, server, session, envelope, address, options):
        if address not in self.refusals:
            envelope.rcpt_tos.append(address)
        return self.refusals.get(address, "250 OK")

    async def handle_DATA(self, server, session, envelope):
        self.mails.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        return "250 OK"


def sequence(alerts):
    return [(alert["entity"], alert["status"]) for alert in alerts]
