"""Query parameters and fields of bodies: declared once, to check requests and describe the API."""

import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
import orjson
from aiohttp import web

from qarma.core.base.errors import suggestion
from qarma.core.events.values import brief
from qarma.core.rules.arrays import MEASURES
from qarma.stream.refusals import Malformed, NotJson

_KINDS = {
    "string": (str, "text"),
    "integer": (int, "a whole number"),
    "boolean": (bool, "true or false"),
}


class Schema(msgspec.Struct, omit_defaults=True, rename="camel"):
    """As much of JSON Schema as our parameters need."""

    type: str
    default: str | int | None = None
    enum: Sequence[str] = ()
    minimum: int | None = None
    maximum: int | None = None
    max_length: int | None = None
    pattern: str | None = None  # whoever reads the value checks it
    items: "Schema | None" = None
    min_items: int | None = None


@dataclass(frozen=True)
class Parameter:
    name: str
    description: str
    schema: Schema
    required: bool = False

    def parse(self, given: list[str]) -> Any:
        """As the values of a query parameter."""
        kind = self.schema.type
        if not given and self.required:
            raise Malformed(f"the parameter {self.name} is missing")
        if kind == "array":
            return given
        if len(given) > 1:
            raise Malformed(f"the parameter {self.name} is given more than once")
        if not given:
            return self.schema.default
        words = ["true", "false"] if kind == "boolean" else self.schema.enum
        if words and given[0] not in words:
            raise self._refusal(given[0], f"one of {', '.join(words)}")
        if kind == "boolean":
            return given[0] == "true"
        return given[0] if kind == "string" else self._number(given[0])

    def check(self, value: Any) -> Any:
        """As a field of a JSON body."""
        if value is None:
            if self.required:
                raise Malformed(f"the field {self.name} is missing")
            return self.schema.default
        if self.schema.type == "array":
            if type(value) is not list or not all(type(each) is str for each in value):
                raise Malformed(
                    f"the field {self.name} must be a list of texts, not {brief(value)}"
                )
            return value
        kind, words = _KINDS[self.schema.type]
        if kind is int and isinstance(value, float) and value.is_integer():
            value = int(value)
        if type(value) is not kind:
            raise Malformed(f"the field {self.name} must be {words}, not {brief(value)}")
        least = self.schema.minimum
        if isinstance(value, int) and least is not None and value < least:
            raise Malformed(f"the field {self.name} must be at least {least}, not {brief(value)}")
        return value

    def _number(self, given: str) -> float:
        is_whole, most = self.schema.type == "integer", self.schema.maximum or math.inf
        pattern = (
            r"-?[0-9]{1,30}" if is_whole else r"-?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?"
        )
        value = (int if is_whole else float)(given) if re.fullmatch(pattern, given) else -1
        if not 0 <= value <= most:
            span = "of at least 0" if most == math.inf else f"from 0 to {most}"
            raise self._refusal(given, f"a {'whole ' * is_whole}number {span}")
        return value

    def _refusal(self, given: str, allowed: str) -> Malformed:
        return Malformed(f"the parameter {self.name} must be {allowed}, not {brief(given)}")


def read_query(
    request: web.Request, parameters: Sequence[Parameter], from_form: bool = False
) -> dict[str, Any]:
    """A form sends the fields that are left empty, and those count as absent."""
    names = [parameter.name for parameter in parameters]
    for name in request.query:
        if name not in names and not from_form:
            raise Malformed(f"there is no parameter {brief(name)}{suggestion(name, names)}")
    return {
        parameter.name: parameter.parse(
            [v for v in request.query.getall(parameter.name, []) if v or not from_form]
        )
        for parameter in parameters
    }


async def read_body(request: web.Request, fields: Sequence[Parameter]) -> dict[str, Any]:
    """A field that is null counts as absent. So do all, if there is no body."""
    given, names = await _read_object(request), [field.name for field in fields]
    for name in given:
        if name not in names:
            raise Malformed(f"there is no field {brief(name)}{suggestion(name[:100], names)}")
    return {field.name: field.check(given.get(field.name)) for field in fields}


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


def limit(default: int, most: int, name: str = "limit") -> Parameter:
    schema = Schema("integer", default, minimum=0, maximum=most)
    return Parameter(name, "The most to return.", schema)


def _least(measure: str, maximum: int | None = None) -> Parameter:
    return Parameter(
        f"min_{measure}", f"The least {measure}.", Schema("number", minimum=0, maximum=maximum)
    )


def text(name: str, description: str, required: bool = False, **schema: Any) -> Parameter:
    return Parameter(name, description, Schema("string", **schema), required)


def switch(name: str, description: str) -> Parameter:
    return Parameter(name, description, Schema("boolean", default=False))


OFFSET = Parameter(
    "offset", "How many to skip.", Schema("integer", default=0, minimum=0, maximum=2**53)
)
ITEMS = Parameter(
    "item",
    "Items to estimate.",
    Schema("array", items=Schema("string"), min_items=1),
    required=True,
)
FILTERS = (
    text("q", "Words that must all occur in the rule's text, in any case."),
    text("target", "Only rules for this target, or with this item as their consequent."),
    switch("alerting", "Only the rules in an alert set."),
    _least("support", maximum=1),
    _least("confidence", maximum=1),
    _least("lift"),
    text("sort", "By default, rules come in the order of `qarma mine`.", enum=[*MEASURES, "count"]),
    text("order", "The direction of `sort`.", enum=["desc", "asc"], default="desc"),
)
