import json
import re
import shutil
import subprocess
import time
import urllib.request
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler

from tests.support import plant
from tests.support.destinations import receiving
from tests.support.ports import own_port
from tests.support.requirements import missing
from tests.support.service import Topics
from tests.support.waiting import wait_for
from tests.support.web import serving


@contextmanager
def alertmanager(port, folder, forward_to=None):
    binary = shutil.which("prometheus-alertmanager") or shutil.which("alertmanager")
    if not binary:
        missing("Alertmanager")
    config = folder / "alertmanager.yml"
    hooks = f"[{{url: '{forward_to}'}}]" if forward_to else "[]"
    config.write_text(
        "route: {receiver: team, group_wait: 0s, group_interval: 1s, group_by: [entity]}\n"
        f"receivers: [{{name: team, webhook_configs: {hooks}}}]\n"
    )
    flags = [f"--config.file={config}", f"--storage.path={folder}", "--cluster.listen-address="]
    command = [binary, *flags, f"--web.listen-address=127.0.0.1:{port}"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.kill()


def active(port):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with suppress(OSError), direct.open(f"http://127.0.0.1:{port}/api/v2/alerts") as response:
        return {alert["labels"]["entity"]: alert for alert in json.load(response)}
    return {}


def test_delivery_with_retries_resolving_and_resending(topics, services, tmp_path):
    port, started = own_port(), datetime.now(UTC)
    service = services(topics, *plant.FLAGS, "--alertmanager", f"127.0.0.1:{port}").start()
    topics.send(plant.readings(400))
    service.remine()
    topics.send(plant.reading(pump, 0, failing=True) for pump in ("a", "b"))
    service.settle(402)
    ids = {alert["entity"]: alert["id"] for alert in topics.read("alerts")}
    assert ids.keys() == {"a", "b"}  # though Alertmanager is down
    wait_for(lambda: "cannot deliver" in service.log, "the warning")

    with alertmanager(port, tmp_path):
        wait_for(lambda: active(port).keys() == {"a", "b"}, "the retry")
        assert active(port)["a"]["labels"]["alert_id"] == ids["a"]
        assert "failure >= 1" in active(port)["a"]["annotations"]["description"]
        start = active(port)["b"]["startsAt"]
        assert started <= datetime.fromisoformat(start) <= datetime.now(UTC)
        topics.send([plant.reading("a", 1, failing=False)])
        wait_for(lambda: active(port).keys() == {"b"}, "the resolution")
    with alertmanager(port, tmp_path):  # it has forgotten, and nothing new has happened
        wait_for(lambda: active(port).keys() == {"b"}, "the open alert to be sent again")
        assert active(port)["b"]["startsAt"] == start
    service.stop()
    shutil.rmtree(service.folder)
    with alertmanager(port, tmp_path):
        service.start()
        assert wait_for(lambda: active(port))["b"]["startsAt"] == start


def test_an_alert_that_came_and_went_in_an_outage_survives_a_kill(embedded, services, tmp_path):
    port, topics = own_port(), Topics(embedded)
    flags = "--alertmanager", f"127.0.0.1:{port}", "--max-alert-age", "1h"
    service = services(topics, *plant.FLAGS, *flags).start()
    topics.send(plant.readings(400))
    service.remine()
    minute = int(time.time() - plant.START) // 60
    topics.send([plant.reading("backfill", 0, True), plant.reading("open", minute, True)])
    topics.send([plant.reading("brief", minute - 1, True), plant.reading("brief", minute, False)])
    service.settle(404)
    service.kill()

    def told():
        return {a["labels"]["entity"]: a for post in team.taken() for a in post["alerts"]}

    with receiving() as team, alertmanager(port, tmp_path, team.url):
        service.start()
        wait_for(lambda: told().get("brief", {}).get("status") == "resolved", "the alert's end")
        wait_for(lambda: "open" in told(), "the open alert")
        assert told().keys() == {"brief", "open"} and active(port).keys() == {"open"}


class Gateway(BaseHTTPRequestHandler):
    """Stands before an Alertmanager, and answers as its server's `mode` says."""

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if self.path == "/login":
            self.answer(200)
        elif self.path.startswith("/moved"):
            self.server.delivered += body
            self.answer(200)
        else:
            self.answer(*self.server.mode)

    def do_GET(self):
        self.answer(200)

    def answer(self, status, headers=None):
        self.send_response(status)
        for name, value in (headers or {}).items():
            self.send_header(name, value)
        self.end_headers()

    def log_message(self, *_):
        pass


def test_a_login_page_is_no_delivery(embedded, services):
    with serving(Gateway) as gateway:
        gateway.mode, gateway.delivered = (302, {"Location": "/login"}), []
        service = services(Topics(embedded), *plant.FLAGS, "--alertmanager", gateway.url).start()
        service.topics.send(plant.readings(400))
        service.remine()
        service.topics.send([plant.reading("a", 0, failing=True)])

        def failures():
            metrics = service.request("/metrics")[2].decode()
            return float(re.search(r"^qarma_alertmanager_failures_total (.*)", metrics, re.M)[1])

        service.wait_for_log(f"(redirected to {gateway.url}/login)")
        service.wait_for(lambda status: "cannot deliver" in " ".join(status["notices"]))
        for gateway.mode in ((307, {"Location": "/login"}), (200, {"Content-Type": "text/html"})):
            wait_for(lambda before=failures(): failures() > before, "a failure")  # noqa: B008
        gateway.mode = 308, {"Location": "/moved/api/v2/alerts"}
        service.wait_for(lambda status: status["notices"] == ["a has gone silent"])
        assert [alert["labels"]["entity"] for alert in gateway.delivered] == ["a"]
