"""The commands also talk to a service of another release."""

import json
from http.server import BaseHTTPRequestHandler
from pathlib import Path

from tests.support.commands import qarma
from tests.support.web import serving

FIRST_STATUS = {
    **dict.fromkeys(("events", "histories", "rejected", "open_alerts", "unsent_alerts"), 3),
    **dict.fromkeys(("lag", "shard_lag", "lost", "store_bytes", "events_per_second"), 0),
    **{"rules_version": 2, "rules": 7, "rules_age": 5.0, "ready": True, "problem": None},
    **{"broker": "b", "events_topic": "e", "waiting_for": None, "notices": [], "targets": []},
    "remine": {"state": "idle", "progress": 0.0, "error": None, "seconds": 1.0, "answered": 4},
    "workers": [{"address": "a:1", "shards": [0], "leader": True, "rules_version": 2}],
}


def ask(served, *arguments, **more):
    answers = {"/status": served, "/remine": {"request": 4, "rules_version": 2}}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            answer = answers.get(self.path.partition("?")[0])
            self.send_response(200 if answer else 404)
            self.end_headers()
            self.wfile.write(json.dumps(answer or {"error": "Not Found"}).encode())

        do_POST = do_GET

    with serving(Handler) as server:
        return qarma(*arguments, "--http", server.url.removeprefix("http://"), **more)


def test_the_first_release_lacks_fields_and_routes():
    names = (Path(__file__).parents[1] / "fixtures/names-v1.txt").read_text().splitlines()
    assert set(FIRST_STATUS) == {n.split()[2] for n in names if n.startswith("json /status ")}
    shown = ask(FIRST_STATUS, "status").stdout
    assert "3 taken in" in shown and "The alert set cannot be read" in shown
    assert ask(FIRST_STATUS, "remine", "--wait").stdout == "rule set 2: 7 rules\n"


def test_json_has_just_the_fields_that_the_service_gave():
    status = FIRST_STATUS | {"of_a_later_release": 1}
    assert "3 taken in" in ask(status, "status").stdout
    assert json.loads(ask(status, "status", "--format", "json").stdout)["status"] == status


def test_an_answer_that_cannot_be_read_is_named():
    said = ask(FIRST_STATUS | {"events": "many"}, "status", status=1).stderr
    assert "$.events" in said and "Traceback" not in said


def test_asking_a_service_loads_no_compiler():
    imported = ask(FIRST_STATUS, "status", env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    assert "answers.status" in imported and "numba" not in imported
