"""A loopback proxy before a test's own broker, which stages faults a request at a time."""

import socket
import threading
from contextlib import suppress

PRODUCE, FETCH, METADATA, CREATE_TOPICS = 0, 1, 3, 19
OFFSET_COMMIT, OFFSET_FETCH, JOIN_GROUP, HEARTBEAT, SYNC_GROUP = 8, 9, 11, 12, 14


class Request:
    """A rule may change `body` or set `rewrite`, a function of the answer; or call a fault."""

    def __init__(self, link, body):
        self.link, self.body, self.rewrite = link, body, None
        self.key, self.version = int.from_bytes(body[:2]), int.from_bytes(body[2:4])

    def is_write_to(self, topic):
        return self.key == PRODUCE and topic.encode() in self.body[:200]

    def swallow(self):
        """The connection goes silent before this request."""
        self.link.is_silent = True

    def lose_answer(self):
        """The broker acts on this request, and the connection is cut before the answer."""
        self.rewrite = lambda _: self.link.cut()

    def deliver_late(self):
        """Let a swallowed request reach the broker after all, and wait for its answer."""
        with socket.create_connection(self.link.target) as connection:
            connection.sendall(_framed(self.body))
            assert _read_frame(connection.makefile("rb"))


class _Link:
    def __init__(self, proxy, client):
        self.proxy, self.target, self.is_silent = proxy, proxy.target, False
        self.client, self.broker = client, socket.create_connection(proxy.target)
        self.asked = {}  # by correlation id
        self.ends = self.client, self.broker
        for end in self.ends:
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def carry(self, source, destination, edit):
        with suppress(OSError), source.makefile("rb") as stream:
            while body := _read_frame(stream):
                if not self.is_silent and (body := edit(body)) and not self.is_silent:
                    destination.sendall(_framed(body))
        self.cut()
        source.close()

    def edit_request(self, body):
        request = self.asked[body[4:8]] = Request(self, body)
        self.proxy.rule(request)
        return request.body

    def edit_answer(self, body):
        request = self.asked.pop(body[:4])
        return request.rewrite(body) if request.rewrite else body

    def cut(self):
        self.proxy.links.discard(self)
        for end in self.ends:
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)


class Proxy:
    """Set `rule` to a function that sees each `Request` before the broker does."""

    def __init__(self, port, target_port):
        self.port, self.target = port, ("127.0.0.1", target_port)
        self.address, self.links, self.rule = f"127.0.0.1:{port}", set(), lambda _: None

    def once(self, matches, fault):
        """Call `fault` on the next request that matches. Returns a list that will hold that one."""
        struck, first = [], threading.Lock()

        def rule(request):
            if matches(request) and first.acquire(blocking=False):
                fault(request)
                struck.append(request)

        self.rule = rule
        return struck

    def cut_all(self):
        for link in list(self.links):
            link.cut()

    def cut_silent(self):
        for link in list(self.links):
            if link.is_silent:
                link.cut()

    def __enter__(self):
        self._server = socket.create_server(("127.0.0.1", self.port))
        self._accepting = threading.Thread(target=self._accept, daemon=True)
        self._accepting.start()
        return self

    def __exit__(self, *_):
        self._server.shutdown(socket.SHUT_RDWR)
        self._accepting.join()
        self._server.close()
        self.cut_all()

    def _accept(self):
        with suppress(OSError):  # at the end
            while True:
                client, _ = self._server.accept()
                try:
                    self.links.add(link := _Link(self, client))
                except OSError:  # the broker is down
                    client.close()
                    continue
                for way in ((*link.ends, link.edit_request), (*link.ends[::-1], link.edit_answer)):
                    threading.Thread(target=link.carry, args=way, daemon=True).start()


def _framed(body):
    return len(body).to_bytes(4) + body


def _read_frame(stream):
    size = int.from_bytes(stream.read(4))
    return body if len(body := stream.read(size)) == size else None
