import json
import shutil
import subprocess
import urllib.request
from contextlib import contextmanager, suppress

from tests.support import plant
from tests.support.ports import own_port
from tests.support.requirements import missing
from tests.support.waiting import wait_for


@contextmanager
def alertmanager(port, folder):
    binary = shutil.which("prometheus-alertmanager") or shutil.which("alertmanager")
    if not binary:
        missing("Prometheus Alertmanager")
    config = folder / "alertmanager.yml"
    config.write_text("route: {receiver: nobody}\nreceivers: [{name: nobody}]\n")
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
    port = own_port()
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
        topics.send([plant.reading("a", 1, failing=False)])
        wait_for(lambda: active(port).keys() == {"b"}, "the resolution")
    with alertmanager(port, tmp_path):  # it has forgotten, and nothing new has happened
        wait_for(lambda: active(port).keys() == {"b"}, "the open alert to be sent again")
