"""What `--derive`, `--hold` and `--fixed` ask for, and what can be refused without any data."""

from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any, NamedTuple

from qarma.core.base.errors import InputError
from qarma.core.base.option_sets import Duration, duration, text
from qarma.core.events.values import fold
from qarma.core.histories.derived.expressions import (
    FUNCTIONS,
    Argument,
    Call,
    Definition,
    Event,
    Field,
    Kind,
    Node,
    list_inputs,
    walk,
)
from qarma.core.histories.derived.parsing import parse_definition, point_at
from qarma.core.histories.targets import Target

AUTO, EVERY_FIELD = "auto", "*"
_MOST_ITEMS, _MOST_PARTS = 200, 200  # all are worked out for each batch of the service


class Hold(NamedTuple):
    field: str
    limit: Duration | None = None

    def __str__(self) -> str:
        return self.field if self.limit is None else f"{self.field} for {self.limit}"


def parse_hold(given: Any) -> Hold:
    if isinstance(given, Hold):
        return given
    field, has_limit, limit = text(given).rpartition(" for ")
    if not has_limit or not limit.strip()[:1].isdigit():
        return Hold(text(given))
    return Hold(text(field), duration(limit))


def parse_derive(given: Any) -> Definition | str:
    if isinstance(given, Definition):
        return given
    if not isinstance(given, str):
        raise ValueError(f"must be auto or an expression such as 'mean(heat, 1h)', not {given!r}")
    if given.strip().lower() == AUTO:
        return AUTO
    definition = parse_definition(given)
    node, name = definition.expression, definition.given_name
    if isinstance(node, Field) and not name:
        raise ValueError(
            f"{given!r} is only a field; use auto, or an expression such as 'mean({node}, 1h)'"
        )
    is_age = any(isinstance(part, Call) and part.function == "age" for part in walk(node))
    if not list_inputs(node) and not is_age:
        raise ValueError(f"{given!r} reads no field")
    if name and "=" in name:
        raise ValueError(f"{given!r}: the name of a derived item cannot hold '='")
    return definition


def expand(definitions: Iterable[Definition]) -> dict[str, Node]:
    """Each item's expression by its name, with the earlier items that it names put in."""
    expanded: dict[str, Node] = {}
    named: dict[str, Node] = {}

    def put_in(node: Node) -> Node:
        if isinstance(node, Field):
            return named.get(fold(node.name), node)
        if not isinstance(node, Call):
            return node
        kinds = FUNCTIONS[node.function].kinds if node.function in FUNCTIONS else [Kind.VALUE] * 2
        arguments: list[Argument] = [
            put_in(inner) if kind is Kind.VALUE and isinstance(inner, Node) else inner
            for kind, inner in zip(kinds, node.arguments, strict=False)
        ]
        return Call(node.function, tuple(arguments))

    for definition in definitions:
        if fold(definition.name) in named:
            raise InputError(f"--derive: two items have the name {definition.name!r}")
        node = expanded[definition.name] = put_in(definition.expression)
        if next(islice(walk(node), _MOST_PARTS, None), None) is not None:
            raise InputError(
                f"--derive: {definition.name!r}, with the items that it names, has more than "
                f"{_MOST_PARTS} parts, which is the limit"
            )
        if definition.given_name:
            named[fold(definition.name)] = node
    return expanded


def check_declarations(
    definitions: Sequence[Definition], carried: Iterable[tuple[str, str]], targets: Sequence[Target]
) -> None:
    """`carried` has the flag and the field of each value that is held or fixed."""
    if len(definitions) > _MOST_ITEMS:
        raise InputError(f"--derive takes at most {_MOST_ITEMS} items")
    expand(definitions)
    for target in targets:
        for flag, field in carried:
            if target.reveals(field):
                raise InputError(f"{flag} cannot carry {field!r}, which is the target's field")
        for definition in definitions:
            if definition.given_name and target.reveals(definition.name):
                raise InputError(f"--derive: the target {target} cannot be a derived item")
            for read in _find_reads(definition.expression, target):
                problem = f"it reads {read.name!r}, the target's field,"
                hint = f"; only since({Event(target)}) may, which looks at earlier histories"
                raise InputError("--derive " + point_at(definition.source, read.at, problem, hint))


def _find_reads(argument: Argument, target: Target) -> list[Field | Event]:
    if isinstance(argument, Field | Event):
        return [argument] if target.reveals(argument.name) else []
    if not isinstance(argument, Call) or argument.function == "since":
        return []
    return [read for inner in argument.arguments for read in _find_reads(inner, target)]
