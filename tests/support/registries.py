"""A real schema registry on loopback: Apicurio, which speaks Confluent's REST interface."""

import subprocess
import urllib.error
import urllib.request
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler
from pathlib import Path

from tests.support.brokers import fetch_once
from tests.support.ports import own_port
from tests.support.waiting import wait_for
from tests.support.web import serving

_VERSION = "2.6.13.Final"
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def _unpack(folder):
    (archive,) = folder.glob("*.tar.gz")
    subprocess.run(["tar", "xzf", archive], cwd=folder, check=True)
    archive.unlink()


def _fetch_registry():
    artifact = f"-Dartifact=io.apicurio:apicurio-registry-app:{_VERSION}:tar.gz:all"
    folder = fetch_once(f"apicurio-{_VERSION}", "dependency:copy", artifact, then=_unpack)
    return next(folder.glob("*-runner.jar"))


@contextmanager
def real_registry(folder):
    """Yields its URL."""
    port, log = own_port(), Path(folder) / "registry.log"
    url = f"http://127.0.0.1:{port}/apis/ccompat/v7"
    java = ["java", "-Xmx400m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"]
    java += ["-Dquarkus.http.host=127.0.0.1", f"-Dquarkus.http.port={port}"]
    with log.open("wb") as output:
        process = subprocess.Popen(
            [*java, "-jar", _fetch_registry()], stdout=output, stderr=output, cwd=folder
        )

    def answers():
        assert process.poll() is None, log.read_text()
        with suppress(OSError), _DIRECT.open(f"{url}/subjects", timeout=30):
            return True

    try:
        wait_for(answers, "the schema registry", timeout=200, every=0.2)
        yield url
    finally:
        process.kill()
        process.wait()


class _Gateway(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.paths.append(self.path)
        if server.answer == "hang up":
            return
        if server.answer and self.path.startswith(server.only_for):
            status, body = server.answer
        elif self.headers["Authorization"] != server.authorization:
            status, body = 401, b'{"error_code": 401, "message": "Unauthorized"}'
        else:
            try:
                with _DIRECT.open(server.behind + self.path, timeout=60) as answer:
                    status, body = answer.status, answer.read()
            except urllib.error.HTTPError as error:
                status, body = error.code, error.read()
        self.send_response(status)
        self.send_header("Location", "/login")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@contextmanager
def gateway_to(url):
    """Stands before a registry. It can ask for an `authorization`, or give its own `answer`."""
    with serving(_Gateway) as server:
        server.behind, server.authorization, server.answer, server.paths = url, None, None, []
        server.only_for = ""  # how the paths start that get the `answer`
        yield server
