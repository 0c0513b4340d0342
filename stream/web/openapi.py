"""Describes the JSON routes, from their own declarations."""

from importlib.metadata import version
from typing import Any

from qarma.stream.web.api import ROUTES
from qarma.stream.web.guard import OPEN_PATHS
from qarma.stream.web.routes import Route

_ERRORS = {
    "400": "A bad parameter or field, which the message names.",
    "401": "The token is missing or wrong.",
    "403": "The request came from another site.",
    "404": "There is no such rule, alert, alert set or entity.",
    "409": "The stored histories, or earlier decisions, do not allow this.",
    "415": "The body is not sent as JSON.",
    "503": "Kafka or a shard is not available just now.",
}


def _expand_schema(short: str) -> dict[str, Any]:
    """Expand `integer`, `number?` (may be null), `[Rule]` (a list) or `Rule` (a reference)."""
    if short.endswith("?"):
        return {"anyOf": [_expand_schema(short[:-1]), {"type": "null"}]}
    if short.startswith("["):
        return {"type": "array", "items": _expand_schema(short[1:-1])}
    if short[0].isupper():
        return {"$ref": f"#/components/schemas/{short}"}
    return {"type": short.split("|") if "|" in short else short}


def _describe_object(required: str, optional: str = "") -> dict[str, Any]:
    fields = dict(field.split(":") for field in f"{required} {optional}".split())
    return {
        "type": "object",
        "required": [field.split(":")[0] for field in required.split()],
        "properties": {name: _expand_schema(short) for name, short in fields.items()},
    }


_RULE = (
    "id:string text:string if:[Condition] then:Condition count:integer antecedent_count:integer "
    "support:number confidence:number lift:number conviction:number? leverage:number"
)
_DECIDED = "pinned:boolean typed:boolean disabled:boolean feedback:Feedback"
_NAMED = "id:string text:string target:string"
_SIGNED = "time:string note:string by:string"
_ROW_SCORES = (
    "tp:integer fp:integer fn:integer tn:integer precision:number recall:number f1:number "
    "false_alarm_rate:number unknown:integer interval:Interval"
)
_HORIZON_SCORES = (
    "failures:integer failures_caught:integer false_visits:integer failure_f1:number "
    "warning_time_median:number? time_unit:string"
)
_SCHEMAS = {
    "Error": _describe_object("error:string"),
    "Health": _describe_object("ok:boolean"),
    "Condition": _describe_object(
        "item:string", "attr:string min:number max:number equals:number label:string"
    ),
    "Current": _describe_object(
        "count:integer antecedent_count:integer support:number? confidence:number? lift:number?"
    ),
    "Rule": _describe_object(_RULE, "current:Current"),
    "RuleList": _expand_schema("[Rule]"),
    "Rules": _describe_object("version:integer total:integer rules:[Rule] alerting:[string]"),
    "Distribution": _describe_object(
        "condition:Condition edges:[number] failing:[integer] healthy:[integer]"
    ),
    "RuleDetail": _describe_object(
        f"{_RULE} alerting:boolean current:Current distributions:[Distribution] {_DECIDED}"
    ),
    "Changes": _describe_object(
        "version:integer added:integer removed:integer added_rules:[Rule] removed_rules:[Rule] "
        "alert_changes:[AlertChange]"
    ),
    "AlertChange": _describe_object(
        "target:string removed:[RuleName] added:[RuleName] reason:string"
    ),
    "RuleName": _describe_object("id:string text:string"),
    "Record": _describe_object("right:integer fired:integer pending:integer precision:number?"),
    "AlertRule": _describe_object(
        f"{_RULE} failures:integer? entities:integer? published:string since_published:Record "
        + _DECIDED
    ),
    "Interval": _describe_object("entities:integer f1:[number]?", "failure_f1:[number]?"),
    "Baseline": _describe_object(_ROW_SCORES, _HORIZON_SCORES),
    "SingleThreshold": _describe_object(
        f"condition:Condition text:string {_ROW_SCORES}", _HORIZON_SCORES
    ),
    "Baselines": _describe_object("always_fire:Baseline single_threshold:SingleThreshold?"),
    "Scores": _describe_object(f"{_ROW_SCORES} baselines:Baselines", _HORIZON_SCORES),
    "Warning": _describe_object("kind:string field:string? message:string"),
    "DerivedItem": _describe_object("name:string expression:string meaning:string found:boolean"),
    "Target": _describe_object(
        "target:string message:string? rules:[AlertRule] in_force_since:string? scores:Scores? "
        "warnings:[Warning] derived:[DerivedItem]"
    ),
    "Targets": _describe_object("targets:[Target]"),
    "Alert": _describe_object(
        "id:string status:string entity:string target:string time:string|number? "
        "rules_version:integer rules:[Rule] values:object",
        "opened:string|number? sent:string derived:object acknowledgement:Acknowledgement "
        "snoozed_until:string late:boolean reason:string replaces:string arrived:string "
        "taken_over:Takeover",
    ),
    "Takeover": _describe_object("rules:[Rule] values:object", "derived:object"),
    "Alerts": _describe_object("open_total:integer open:[Alert] recent:[Alert]"),
    "DeadLetter": _describe_object(
        "error:string topic:string partition:integer offset:integer sent:string",
        "version:integer index:integer key:string? value:string? value_base64:string "
        "truncated:boolean",
    ),
    "Rejected": _describe_object("total:integer rejected:[DeadLetter]"),
    "History": _describe_object("time:string|number? values:object"),
    "Entity": _describe_object(
        "entity:string histories:[History] alerts:[Alert] snoozed_until:string?"
    ),
    "Estimate": _describe_object(
        "item:string value:number? reason:string rule:Rule?", "label:string"
    ),
    "Estimates": _describe_object("entity:string version:integer estimates:[Estimate]"),
    "Request": _describe_object("request:integer rules_version:integer"),
    "Remine": _describe_object(
        "state:string progress:number error:string? seconds:number? answered:integer "
        "waiting_for:string? reused:number memory_bytes:integer budgets:object"
    ),
    "TargetStatus": _describe_object(
        "target:string alert_rules:integer positives:integer histories:integer message:string?"
    ),
    "Worker": _describe_object(
        "address:string shards:[integer] leader:boolean rules_version:integer"
    ),
    "Status": _describe_object(
        "events:integer histories:integer rejected:integer rules_version:integer rules:integer "
        "rules_age:number? open_alerts:integer ready:boolean problem:string? waiting_for:string? "
        "events_per_second:number lag:integer shard_lag:integer lost:integer store_bytes:integer "
        "remine:Remine targets:[TargetStatus] notices:[string] workers:[Worker] broker:string "
        "events_topic:string unsent_alerts:integer promote:string alert_set:integer? "
        "candidate:string? too_old:integer taken_over_alerts:integer silent_entities:integer "
        "silent_sensors:integer blind_rules:integer wrong_clocks:integer intake_blocked:boolean"
    ),
    "Feedback": _describe_object("acknowledged:integer real_faults:integer false_alarms:integer"),
    "Acknowledgement": _describe_object(f"outcome:string? {_SIGNED}"),
    "Decision": _describe_object(
        f"number:integer action:string summary:string {_SIGNED}",
        "set:integer rule:string alert:string entity:string outcome:string? until:string "
        "promote:string",
    ),
    "Decisions": _describe_object("total:integer decisions:[Decision]"),
    "Snooze": _describe_object(f"entity:string until:string {_SIGNED}"),
    "Snoozes": _describe_object("snoozes:[Snooze]"),
    "NamedRule": _describe_object(_NAMED, "time:string resembles:string"),
    "RuleInForce": _describe_object(f"{_NAMED} {_DECIDED}"),
    "AlertSet": _describe_object(
        "number:integer time:string source:string in_force:boolean rules:[NamedRule]"
    ),
    "AlertSets": _describe_object(
        "promote:string awaits_approval:boolean in_force:integer? candidate:string? "
        "rules:[RuleInForce] sets:[AlertSet] disabled:[NamedRule] suppressed:[NamedRule]"
    ),
    "ProposedRule": _describe_object(f"{_RULE} failures:integer? entities:integer?"),
    "Comparison": _describe_object("candidate:Baseline in_force:Baseline"),
    "CandidateTarget": _describe_object(
        "target:string since:string? rules:[ProposedRule] added:[RuleName] removed:[RuleName] "
        "warnings:[Warning] shadow:Comparison stored:Comparison"
    ),
    "Candidate": _describe_object("id:string rules_version:integer targets:[CandidateTarget]"),
    "WaitingCandidate": _describe_object("candidate:Candidate?"),
    "Trial": _describe_object(
        "rule:ProposedRule target:string record:Baseline in_force:Baseline with_rule:Baseline "
        "warnings:[string] decision:Decision?"
    ),
}


def description(has_token: bool) -> dict[str, Any]:
    paths: dict[str, dict[str, Any]] = {}
    for route in ROUTES:
        paths.setdefault(route.path, {})[route.method.lower()] = _describe_operation(route)
    return {
        "openapi": "3.1.0",
        "info": {"title": "qarma", "version": version("qarma-stream")},
        "paths": paths,
        "components": {
            "schemas": _SCHEMAS,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
        "security": [{"token": []}] if has_token else [],
    }


def _describe_operation(route: Route) -> dict[str, Any]:
    parameters = [{"in": "query", **vars(parameter)} for parameter in route.parameters]
    if "{id}" in route.path:
        parameters.append(
            {"in": "path", "name": "id", "required": True, "schema": _expand_schema("string")}
        )
    answers = {str(route.status): _describe_answer("Done.", route.answer)}
    return {
        "operationId": route.handler.__name__,
        "summary": route.handler.__doc__,
        "parameters": parameters,
        **({"requestBody": _describe_body(route)} if route.body else {}),
        "responses": answers
        | {code: _describe_answer(meaning, "Error") for code, meaning in _ERRORS.items()},
        **({"security": []} if route.path in OPEN_PATHS else {}),
    }


def _describe_body(route: Route) -> dict[str, Any]:
    required = [field.name for field in route.body if field.required]
    properties = {
        field.name: {"description": field.description}
        | (field.schema if field.required else {"anyOf": [field.schema, {"type": "null"}]})
        for field in route.body
    }
    schema = {"type": "object", "required": required, "properties": properties}
    content = {"application/json": {"schema": schema | {"additionalProperties": False}}}
    return {"required": bool(required), "content": content}


def _describe_answer(meaning: str, answer: str) -> dict[str, Any]:
    kind, schema = (answer, "string") if "/" in answer else ("application/json", answer)
    return {"description": meaning, "content": {kind: {"schema": _expand_schema(schema)}}}
