"""Lists the names that users' programs rely on, one to a line.

`python -m tests.support.surface > tests/fixtures/names-vN.txt` records them for a release.
"""

import dataclasses
import inspect
import json
import re
import tempfile
from pathlib import Path

import click

import qarma.core
from qarma.cli.main import qarma as root_command
from qarma.cli.settings import FIELDS, SECRETS
from qarma.stream.kafka.embedded import embedded_broker
from tests.support import plant
from tests.support.commands import qarma as run
from tests.support.commands import write_events
from tests.support.ports import own_port
from tests.support.service import Service, Topics

_PROTOCOLS = ("__len__", "__iter__", "__getitem__", "__contains__")
_USERS_OWN_KEYS = ("values", "paths", "components")


def command_names(command=root_command, path="qarma"):
    yield f"command {path}"
    for parameter in command.params:
        is_argument = isinstance(parameter, click.Argument)
        for name in ["ARGUMENT"] if is_argument else [*parameter.opts, *parameter.secondary_opts]:
            kind = "switch" if getattr(parameter, "is_flag", False) else "value"
            yield f"command {path} {name} {kind}"
            if parameter.multiple or parameter.nargs == -1:
                yield f"command {path} {name} repeats"
            if not parameter.required:
                yield f"command {path} {name} optional"
            words = getattr(parameter.type, "choices", None) or (parameter.metavar or "").split("|")
            yield from (f"command {path} {name}={word}" for word in words if word.islower())
    for name, own in getattr(command, "commands", {}).items():
        yield from command_names(own, f"{path} {name}")


def variable_names():
    """Each is a key of the settings file too, but for the secrets."""
    return (f"variable QARMA_{name.upper()}" for name in [*FIELDS, *SECRETS, "config"])


def python_names():
    for name in qarma.core.__all__:
        public = getattr(qarma.core, name)
        yield f"python {name}"
        if not inspect.isclass(public):
            yield from _signature(name, public)
            continue
        for base in public.__mro__[1:-1]:
            if base.__name__ in qarma.core.__all__ or not base.__module__.startswith("qarma"):
                yield f"python {name} is a {base.__name__}"
        if dataclasses.is_dataclass(public) or issubclass(public, tuple):
            yield from _signature(name, public)
        for member, value in inspect.getmembers(public):
            if not member.startswith("_") or member in _PROTOCOLS:
                yield f"python {name}.{member}"
                if getattr(value, "__module__", "").startswith("qarma") and callable(value):
                    yield from _signature(f"{name}.{member}", value)
    keywords = inspect.signature(qarma.core.mine).parameters["options"].annotation.__args__[0]
    yield from (f"python mine({name}=)" for name in keywords.__annotations__)


def _signature(name, function):
    parameters = inspect.signature(function).parameters.values()
    named = [each for each in parameters if each.kind is not each.VAR_KEYWORD]
    required = [each.name for each in named if each.default is each.empty]
    yield f"python {name} needs only ({', '.join(required)})"
    for place, each in enumerate(named):
        default = "" if each.default is each.empty else repr(each.default)
        yield f"python {name}({each.name}={default})"
        if each.kind is not each.KEYWORD_ONLY:
            yield f"python {name} takes {each.name} at {place}"


def output_names(folder):
    """The fields of what the commands print."""
    events = write_events(folder / "readings.jsonl", plant.readings(600))
    for form in ("jsonl", "csv"):
        line = run("mine", events, *plant.FLAGS, "--format", form).stdout.splitlines()[0]
        yield from _fields("mine", json.loads(line)) if form == "jsonl" else [f"csv mine {line}"]
    for flags in ([], ["--horizon", "2m"]):
        result = run("backtest", events, *plant.FLAGS, *flags, "--format", "json").stdout
        yield from _fields("backtest", json.loads(result))
    sales = [{"entity": user, "item": item, "price": 2} for user in range(4) for item in "ab"]
    sold = write_events(folder / "sales.jsonl", sales)
    estimate = run("estimate", sold, "--for", 1, "--of", "a", "--format", "jsonl").stdout
    yield from _fields("estimate", json.loads(estimate))


def service_names(service):
    """Starts the service, and lists its routes, its metrics and the fields of its JSON."""
    topics = service.start(*plant.FLAGS).topics
    topics.send(plant.readings(400))
    service.remine()
    topics.send([b"[1, 2]", b"\xff", *(plant.reading("x", n, failing=n != 1) for n in range(3))])
    service.settle(403)
    for topic in ("alerts", "dead-letter"):
        yield from _fields(topic, topics.read(topic))

    rule = service.get("/rules?alerting=true")["rules"][0]["id"]
    description = service.get("/openapi.json")
    for name, schema in description["components"]["schemas"].items():
        yield from (f"schema {name}.{field}" for field in schema.get("properties", ()))
    pages = {path: {"get": {}} for path in ("/", "/view/rules/{id}", "/view/entities/{id}")}
    for path, operations in (description["paths"] | pages).items():
        for method, operation in operations.items():
            route = f"{method.upper()} {path}"
            yield from (f"route {route} ?{p['name']}" for p in operation.get("parameters", ()))
            url = path.replace("{id}", rule if "rules" in path else "x")
            url += "?item=failure" * path.endswith("estimates")
            status, headers, body = service.request(url, method.upper())
            yield f"route {route} {status} {headers.get_content_type()}"
            if headers.get_content_type() == "application/json":
                yield from _fields(path, json.loads(body))
    metrics = re.findall(r"^# TYPE (\S+ \S+)", service.request("/metrics")[2].decode(), re.M)
    yield from (f"metric {metric}" for metric in metrics)


def _fields(path, value):
    if isinstance(value, list):
        for each in value:
            yield from _fields(path, each)
    elif isinstance(value, dict):
        for name, own in value.items():
            yield f"json {path} {name}"
            # A condition's bounds depend on the rule; its schema lists them all.
            if name not in (*_USERS_OWN_KEYS, "if", "condition", "rule"):
                yield from _fields(f"{path} {name}", own)


def all_names(service, folder):
    parts = command_names(), variable_names(), python_names(), output_names(folder)
    return {name for part in (*parts, service_names(service)) for name in part}


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as scratch,
        embedded_broker(Path(scratch, "broker"), own_port()) as broker,
    ):
        worker = Service(Topics(broker), Path(scratch, "worker"))
        try:
            print("\n".join(sorted(all_names(worker, Path(scratch)))))
        finally:
            worker.kill()
