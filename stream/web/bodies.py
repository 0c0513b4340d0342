"""Reads the JSON object that a write is sent."""

import json
from collections.abc import Sequence
from typing import Any

import orjson
from aiohttp import web

from qarma.core.base.errors import suggestion
from qarma.core.events.values import brief
from qarma.stream.refusals import Malformed, NotJson
from qarma.stream.web.parameters import Parameter

_KINDS = {
    "string": (str, "text"),
    "integer": (int, "a whole number"),
    "boolean": (bool, "true or false"),
}


async def read_body(request: web.Request, fields: Sequence[Parameter]) -> dict[str, Any]:
    """A field that is null counts as absent. So do all, if there is no body."""
    given, names = await _read_object(request), [field.name for field in fields]
    for name in given:
        if name not in names:
            raise Malformed(f"there is no field {brief(name)}{suggestion(name[:100], names)}")
    return {field.name: _check_value(field, given.get(field.name)) for field in fields}


async def _read_object(request: web.Request) -> dict[str, Any]:
    body = await request.read()
    # No form can send this type, and no script on another site may without our consent.
    if (body or "Content-Type" in request.headers) and request.content_type != "application/json":
        raise NotJson("send a JSON object, with 'Content-Type: application/json'")
    try:
        given = orjson.loads(body.decode(json.detect_encoding(body)).strip() or "{}")
    except ValueError as error:
        raise Malformed(f"the body is not valid JSON in UTF-8: {error}") from None
    if not isinstance(given, dict):
        raise Malformed("the body must be a JSON object")
    return given


def _check_value(field: Parameter, value: Any) -> Any:
    if value is None:
        if field.required:
            raise Malformed(f"the field {field.name} is missing")
        return field.schema.default
    kind, words = _KINDS[field.schema.type]
    if kind is int and isinstance(value, float) and value.is_integer():
        return int(value)
    if type(value) is not kind:
        raise Malformed(f"the field {field.name} must be {words}, not {brief(value)}")
    return value
