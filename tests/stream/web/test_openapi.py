"""Real answers of every JSON route fit the schemas that the service itself gives."""

import json
import socket
from unittest.mock import Mock

import pytest
from aiohttp import web
from jsonschema import Draft202012Validator, ValidationError

from qarma.stream.web.openapi import describe_api
from qarma.stream.web.server import _add_routes
from tests.support import plant
from tests.support.service import Topics

TOKEN = {"Authorization": "Bearer open-sesame"}
ESTIMATED = "?item=failure&item=unheard-of"
NOT_THE_API = ("/view/", "/internal/", "/static", "/style.css", "/openapi.json")


def close(schema):
    """The served schemas allow more fields, so that a client survives the next release."""
    return schema | {"additionalProperties": False} if "properties" in schema else schema


class Checker:
    def __init__(self, description):
        schemas = description["components"]["schemas"]
        self.components = {"schemas": {name: close(own) for name, own in schemas.items()}}
        self.responses = {
            (method.upper(), path): operation["responses"]
            for path, operations in description["paths"].items()
            for method, operation in operations.items()
        }
        self.seen = set()

    def validate(self, route, status, kind, answer):
        schema = self.responses[route][str(status)]["content"][kind]["schema"]
        assert schema.keys() & {"$ref", "type"}, f"{route} has no schema"
        Draft202012Validator(schema | {"components": self.components}).validate(answer)
        self.seen.add((route, status))

    def ask(self, service, path, name="", body=None, headers=None, expect=(200, 202)):
        method, sent = ("GET", None) if body is None else ("POST", json.dumps(body).encode())
        status, got, answer = service.request(path.replace("{id}", name), method, headers, sent)
        assert status in expect, answer
        kind = got.get_content_type()
        answer = json.loads(answer) if kind == "application/json" else answer.decode()
        self.validate((method, path.partition("?")[0]), status, kind, answer)
        return answer

    def read_all(self, service, rule="", entity="", expect=(200,)):
        for method, path in self.responses:
            if method == "GET":
                name = rule if "rules" in path else entity
                query = {"/rules": "?current=true", "/entities/{id}/estimates": ESTIMATED}
                self.ask(service, path + query.get(path, ""), name, expect=expect)


def test_every_route_that_is_served_is_described():
    router = web.UrlDispatcher()
    _add_routes(router, Mock(), has_token=False)
    served = {(route.method, route.resource.canonical) for route in router.routes()}
    api = {r for r in served if r[1] != "/" and not r[1].startswith(NOT_THE_API)}
    description = json.loads(describe_api(has_token=False))
    assert api == Checker(description).responses.keys()
    for schema in description["components"]["schemas"].values():
        Draft202012Validator.check_schema(schema)


@pytest.mark.parametrize(
    "answer",
    [
        {"total": 0},
        {"total": "0", "decisions": []},
        {"total": 0, "decisions": [], "more": 1},
        {"total": 1, "decisions": [{"action": "pin", "summary": ""}]},
    ],
)
def test_a_missing_wrong_or_unknown_field_is_noticed(answer):
    checker, route = Checker(json.loads(describe_api(has_token=False))), ("GET", "/decisions")
    checker.validate(route, 200, "application/json", {"total": 0, "decisions": []})
    with pytest.raises(ValidationError):
        checker.validate(route, 200, "application/json", answer)


@pytest.mark.parametrize("flags", [(), ("--horizon", "1m", "--derive", "mean(heat, 3m)")])
def test_every_answer_fits_its_schema(embedded, services, tmp_path, flags):
    (tmp_path / "labels.csv").write_text("shake,Vibration\nfailure,Failure\n")
    flags = (*plant.FLAGS, *flags, "--labels", tmp_path / "labels.csv")
    service = services(Topics(embedded), *flags, env={"QARMA_TOKEN": "open-sesame"}).start()
    checker = Checker(service.get("/openapi.json"))

    def ask(*arguments, **more):
        return checker.ask(service, *arguments, **more)

    checker.read_all(service, "none", "nobody", expect=(200, 404))

    # Two alert sets; a rollback makes the second the candidate.
    later = plant.readings(1700, seed=1, first=300)
    later = [event | {"failure": event["failure"] or event["load"] >= 90} for event in later]
    for events in (plant.readings(300), later):
        service.topics.send(events)
        service.remine()
    ask("/alert-sets/rollback", body={})
    text = "mean(heat, 3m) >= 98" if "--derive" in flags else "heat >= 98"
    assert ask("/rules", body={"text": text})["decision"] is None
    typed = ask("/rules", body={"text": text, "accept": True})["rule"]["id"]
    ask("/rules", body={"text": "load > 1000", "accept": True})  # it has never fired

    # Open, resolved and untimed alerts, dead letters, and other people's messages beside both.
    readings = [plant.reading(name, 200, failing=True) for name in ("open", "past")]
    readings += [plant.reading("past", 210, failing=False), {"entity": "untimed", "heat": 99}]
    service.topics.send([*readings, b"{", b"\xff", b"[1]"])
    for topic in ("alerts", "dead-letter"):
        service.topics.send([{"rules": [{}], "entity": 5}, b"not ours"], topic)
    service.settle(2004)
    service.remine()
    (alert,) = ask("/alerts?entity=open")["open"]
    assert len(ask("/rejected")["rejected"]) == 3 and ask("/candidate")["candidate"]

    ask("/alerts/{id}/acknowledge", alert["id"], {})
    ask("/alerts/{id}/acknowledge", alert["id"], {"outcome": "real_fault", "note": "seen"})
    ask("/entities/{id}/snooze", "open", {"for": "1h"})
    alerting = ask("/rules?limit=0")["alerting"]
    mined, other, *_ = (rule["id"] for rule in service.rules() if rule["id"] not in alerting)
    ask("/rules/{id}/pin", mined, {})
    ask("/rules/{id}/disable", other, {})
    checker.read_all(service, mined, "open")

    ask("/rules/{id}/unpin", typed, {})
    assert not ask("/rules/{id}", typed)["alerting"]
    ask("/rules/{id}/enable", other, {})
    ask("/entities/{id}/unsnooze", "open", {})
    ask("/alerts/{id}/close", alert["id"], {})
    ask("/candidate/approve", body={})
    checker.read_all(service, typed, "past")
    ask("/entities/{id}/record-failure", "past", {"at": "2026-01-05T03:25:00Z"})
    ask("/entities/{id}/withdraw", "past", {})
    excluded = ask("/exclusions", body={"entities": ["past"], "for": "1h"})
    ask("/decisions/{id}/undo", str(excluded["number"]), {})
    ask("/entities/{id}/forget", "untimed", {"confirm": "untimed"})
    ask("/decisions")
    ask("/remine", body={})

    ask("/rules?limit=x", expect=[400])
    ask("/status", headers={}, expect=[401])
    ask("/status", headers=TOKEN | {"Origin": "null"}, expect=[403])
    ask("/rules/{id}/pin", "none", {}, expect=[404])
    ask("/candidate/approve", body={}, expect=[409])
    ask("/rules", body={}, headers=TOKEN | {"Content-Type": "text/plain"}, expect=[415])
    ask("/relearn", body={"entities": []}, expect=[409])

    service.stop()
    service.start(*flags, "--unusual")
    ask("/relearn", body={"entities": ["open"]})
    checker.read_all(service, typed, "open")
    assert {route for route, status in checker.seen if status < 300} == checker.responses.keys()


def test_the_answers_of_a_service_without_kafka_fit_too(services):
    with socket.socket() as unanswering:
        unanswering.bind(("127.0.0.1", 0))
        topics = Topics(f"127.0.0.1:{unanswering.getsockname()[1]}")
        service = services(topics, *plant.FLAGS).start(ready=False)
        service.wait_for(lambda status: status["problem"])
        checker = Checker(service.get("/openapi.json"))
        for path in ("/status", "/healthz", "/targets", "/rules?current=true"):
            checker.ask(service, path)
        for path in ("/readyz", "/alerts", "/rejected", "/entities/{id}"):
            checker.ask(service, path, "pump-1", expect=[503])
