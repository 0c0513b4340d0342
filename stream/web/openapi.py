"""Describes the JSON routes, from their own declarations."""

from importlib.metadata import version
from typing import Any

from qarma.stream.web.api import ROUTES, Route
from qarma.stream.web.guard import OPEN_PATHS

_ERRORS = {
    "400": "A bad parameter, which the message names.",
    "401": "The token is missing or wrong.",
    "403": "The request came from another site.",
    "404": "There is no such rule or entity.",
    "409": "The stored histories do not allow this.",
    "503": "Kafka or a shard is not available just now.",
}


def _schema(short: str) -> dict[str, Any]:
    """Expand `integer`, `number?` (may be null), `[Rule]` (a list) or `Rule` (a reference)."""
    if short.endswith("?"):
        return {"anyOf": [_schema(short[:-1]), {"type": "null"}]}
    if short.startswith("["):
        return {"type": "array", "items": _schema(short[1:-1])}
    if short[0].isupper():
        return {"$ref": f"#/components/schemas/{short}"}
    return {"type": short.split("|") if "|" in short else short}


def _object(required: str, optional: str = "") -> dict[str, Any]:
    fields = dict(each.split(":") for each in f"{required} {optional}".split())
    return {
        "type": "object",
        "required": [each.split(":")[0] for each in required.split()],
        "properties": {name: _schema(short) for name, short in fields.items()},
    }


_RULE = (
    "id:string text:string if:[Condition] then:Condition count:integer antecedent_count:integer "
    "support:number confidence:number lift:number conviction:number? leverage:number"
)
_SCHEMAS = {
    "Error": _object("error:string"),
    "Health": _object("ok:boolean"),
    "Condition": _object(
        "item:string", "attr:string min:number max:number equals:number label:string"
    ),
    "Current": _object(
        "count:integer antecedent_count:integer support:number? confidence:number? lift:number?"
    ),
    "Rule": _object(_RULE, "current:Current"),
    "RuleList": _schema("[Rule]"),
    "Rules": _object("version:integer total:integer rules:[Rule] alerting:[string]"),
    "Distribution": _object(
        "condition:Condition edges:[number] failing:[integer] healthy:[integer]"
    ),
    "RuleDetail": _object(f"{_RULE} alerting:boolean current:Current distributions:[Distribution]"),
    "Changes": _object(
        "version:integer added:integer removed:integer added_rules:[Rule] removed_rules:[Rule]"
    ),
    "Record": _object("right:integer fired:integer pending:integer precision:number?"),
    "AlertRule": _object(f"{_RULE} published:string since_published:Record"),
    "Target": _object("target:string message:string? rules:[AlertRule]"),
    "Targets": _object("targets:[Target]"),
    "Alert": _object(
        "id:string status:string entity:string target:string time:string|number? "
        "rules_version:integer rules:[Rule] values:object",
        "opened:string|number? sent:string",
    ),
    "Alerts": _object("open_total:integer open:[Alert] recent:[Alert]"),
    "DeadLetter": _object(
        "error:string topic:string partition:integer offset:integer sent:string",
        "version:integer index:integer key:string? value:string? value_base64:string "
        "truncated:boolean",
    ),
    "Rejected": _object("total:integer rejected:[DeadLetter]"),
    "History": _object("time:string|number? values:object"),
    "Entity": _object("entity:string histories:[History] alerts:[Alert]"),
    "Estimate": _object("item:string value:number? reason:string rule:Rule?", "label:string"),
    "Estimates": _object("entity:string version:integer estimates:[Estimate]"),
    "Request": _object("request:integer rules_version:integer"),
    "Remine": _object(
        "state:string progress:number error:string? seconds:number? answered:integer "
        "waiting_for:string?"
    ),
    "TargetStatus": _object(
        "target:string alert_rules:integer positives:integer histories:integer message:string?"
    ),
    "Worker": _object("address:string shards:[integer] leader:boolean rules_version:integer"),
    "Status": _object(
        "events:integer histories:integer rejected:integer rules_version:integer rules:integer "
        "rules_age:number? open_alerts:integer ready:boolean problem:string? waiting_for:string? "
        "events_per_second:number lag:integer shard_lag:integer lost:integer store_bytes:integer "
        "remine:Remine targets:[TargetStatus] notices:[string] workers:[Worker] broker:string "
        "events_topic:string unsent_alerts:integer"
    ),
}


def description(has_token: bool) -> dict[str, Any]:
    return {
        "openapi": "3.1.0",
        "info": {"title": "qarma", "version": version("qarma-stream")},
        "paths": {route.path: {route.method.lower(): _operation(route)} for route in ROUTES},
        "components": {
            "schemas": _SCHEMAS,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
        "security": [{"token": []}] if has_token else [],
    }


def _operation(route: Route) -> dict[str, Any]:
    parameters = [{"in": "query", **vars(each)} for each in route.parameters]
    if "{id}" in route.path:
        parameters.append(
            {"in": "path", "name": "id", "required": True, "schema": _schema("string")}
        )
    answers = {str(route.status): _answer("Done.", route.answer)}
    return {
        "operationId": route.handler.__name__,
        "summary": route.handler.__doc__,
        "parameters": parameters,
        "responses": answers
        | {code: _answer(meaning, "Error") for code, meaning in _ERRORS.items()},
        **({"security": []} if route.path in OPEN_PATHS else {}),
    }


def _answer(meaning: str, answer: str) -> dict[str, Any]:
    kind, schema = (answer, "string") if "/" in answer else ("application/json", answer)
    return {"description": meaning, "content": {kind: {"schema": _schema(schema)}}}
