"""Describes the JSON routes, from their declarations and the types that they answer with."""

import re
from collections.abc import Iterator
from importlib.metadata import version
from typing import Any, get_args

import msgspec

from qarma.stream.answers.status import Error
from qarma.stream.web.api import ROUTES
from qarma.stream.web.guard import OPEN_PATHS
from qarma.stream.web.parameters import Schema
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
# Generated clients name their classes after the schemas, so those keep their released names.
_SCHEMA_NAMES = {
    "AlertRule": "ProposedRule",
    "Cause": "Takeover",
    "CurrentCounts": "Current",
    "DecisionEntry": "Decision",
    "FiringScores": "Baseline",
    "ListedAlert": "Alert",
    "LiveRecord": "Record",
    "RenderedCondition": "Condition",
    "RenderedEstimate": "Estimate",
    "Scorecard": "Scores",
    "ScoreWarning": "Warning",
    "TargetChange": "AlertChange",
    "TargetRule": "AlertRule",
    "ThresholdScores": "SingleThreshold",
}
_COMPONENTS = "#/components/schemas/"


def describe_api(has_token: bool) -> bytes:
    # A route's answer is a type, or the name of a media type that is text.
    answers = [Error, *(str if isinstance(r.answer, str) else r.answer for r in ROUTES)]
    (error, *schemas), components = msgspec.json.schema_components(
        answers, ref_template=_COMPONENTS + "{name}"
    )
    for struct in {struct for answer in answers for struct in _list_structs(answer)}:
        _describe_as_sent(struct, components[struct.__name__])
    paths = {route.path: dict[str, object]() for route in ROUTES}
    for route, schema in zip(ROUTES, schemas, strict=True):
        paths[route.path][route.method.lower()] = _describe_operation(route, schema, error)
    document = {
        "openapi": "3.1.0",
        "info": {"title": "qarma", "version": version("qarma-stream")},
        "paths": paths,
        "components": {
            "schemas": {_SCHEMA_NAMES.get(name, name): own for name, own in components.items()},
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
        "security": [{"token": []}] if has_token else [],
    }
    return re.sub(
        rf"(?<={_COMPONENTS})\w+",
        lambda name: _SCHEMA_NAMES.get(name[0], name[0]),
        msgspec.json.encode(document).decode(),
    ).encode()


def _list_structs(kind: object) -> Iterator[type[msgspec.Struct]]:
    inner = get_args(kind)
    if isinstance(kind, type) and issubclass(kind, msgspec.Struct):
        yield kind
        inner = tuple(field.type for field in msgspec.structs.fields(kind))
    for each in inner:
        yield from _list_structs(each)


def _describe_as_sent(struct: type[msgspec.Struct], schema: dict[str, Any]) -> None:
    """msgspec describes what it can read, where any field with a default may be missing."""
    del schema["title"]
    schema.pop("description", None)  # docstrings are for our own developers
    for field in msgspec.structs.fields(struct):
        own = schema["properties"][field.encode_name]
        own.pop("default", None)
        if field.required or msgspec.UnsetType in get_args(field.type):
            continue
        if not struct.__struct_config__.omit_defaults:
            schema["required"].append(field.encode_name)
        elif field.default is None:  # it is left out rather than null
            kinds = [kind for kind in own.pop("anyOf") if kind != {"type": "null"}]
            own |= kinds[0] if len(kinds) == 1 else {"anyOf": kinds}


def _describe_operation(route: Route, answer: object, error: object) -> object:
    parameters = [{"in": "query", **vars(parameter)} for parameter in route.parameters]
    if "{id}" in route.path:
        parameters.append(
            {"in": "path", "name": "id", "required": True, "schema": Schema("string")}
        )
    kind = route.answer if isinstance(route.answer, str) else "application/json"
    responses = {str(route.status): _describe_response("Done.", answer, kind)}
    responses |= {code: _describe_response(meaning, error) for code, meaning in _ERRORS.items()}
    if route.path in OPEN_PATHS:  # a failed health check has the form of a passed one
        responses["503"] = _describe_response(_ERRORS["503"], answer)
    return {
        "operationId": route.handler.__name__,
        "summary": route.handler.__doc__,
        "parameters": parameters,
        **({"requestBody": _describe_body(route)} if route.body else {}),
        "responses": responses,
        **({"security": []} if route.path in OPEN_PATHS else {}),
    }


def _describe_response(meaning: str, schema: object, kind: str = "application/json") -> object:
    return {"description": meaning, "content": {kind: {"schema": schema}}}


def _describe_body(route: Route) -> object:
    required = [field.name for field in route.body if field.required]
    properties = {
        field.name: {"description": field.description}
        | msgspec.to_builtins(
            field.schema if field.required else {"anyOf": [field.schema, Schema("null")]}
        )
        for field in route.body
    }
    schema = {"type": "object", "required": required, "properties": properties}
    content = {"application/json": {"schema": schema | {"additionalProperties": False}}}
    return {"required": bool(required), "content": content}
