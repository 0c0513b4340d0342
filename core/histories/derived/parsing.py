"""Reads the definition of a derived item. No part of it is ever run as code."""

import math
import re
from typing import NamedTuple, NoReturn

from qarma.core.base.errors import suggestion
from qarma.core.base.option_sets import duration
from qarma.core.events.values import QUOTED_NAME, brief, tidy, unquote
from qarma.core.histories.derived.expressions import (
    BARE_NAME,
    FUNCTIONS,
    NEGATION,
    NUMBER,
    PRECEDENCE,
    UNITS,
    Argument,
    Call,
    Definition,
    Event,
    Field,
    Kind,
    Node,
    Number,
)
from qarma.core.histories.targets import Target

MOST_CHARACTERS, MOST_DEPTH = 500, 20  # an expression names its item, and is read by recursion
_SHORTEST_WINDOW, _LONGEST_WINDOW = 1e-6, 1e12  # the precision and the range of timestamps

_QUOTING = "; put a name that holds such signs in `backquotes`"
_TOKENS = {
    "number": re.compile(rf"{NUMBER.pattern}(?![\w.]| +[^\W\d])"),
    "bare": re.compile(rf"(?:\.(?=[0-9]))?{BARE_NAME.pattern}"),
    "quoted": QUOTED_NAME,
    "sign": re.compile(r">=|<=|==|[-+*/(),=]"),
}
_OTHER_NAMES = {
    "avg": "mean",
    "average": "mean",
    "least": "min",
    "greatest": "max",
    "deviation": "std",
    "diff": "change",
    "delta": "change",
    "trend": "slope",
    "ln": "log",
    "hold": "last",
}


class _Token(NamedTuple):
    kind: str  # a key of `_TOKENS`, or "end"
    text: str
    at: int

    @property
    def is_name(self) -> bool:
        return self.kind in ("bare", "quoted")


def parse_definition(source: str) -> Definition:
    """Read `EXPRESSION` or `NAME = EXPRESSION`. A `ValueError` says what is wrong, and where."""
    return _Parser(source).read_definition()


def read_item(item: str) -> Call | None:
    """The expression of a derived item that has no given name, and so is named by its spelling."""
    try:
        node = parse_definition(item).expression
    except ValueError:
        return None
    return node if isinstance(node, Call) and str(node) == item else None


def point_at(source: str, at: int, problem: str, hint: str = "") -> str:
    """The end of a sentence that begins with the flag's name."""
    place = f"at character {at + 1} ({brief(source[at:])})" if at < len(source) else "at the end"
    return f"{brief(source)}: {problem} {place}{hint}"


class _Parser:
    def __init__(self, source: str) -> None:
        self._source = source
        if len(source) > 2 * MOST_CHARACTERS:
            self._refuse_length()
        self._tokens, self._next = self._split(), 0

    def read_definition(self) -> Definition:
        name = None
        if self._peek().is_name and self._tokens[1][:2] == ("sign", "="):
            name = self._read_name("a name")
            self._next += 1
        expression = self._read_sum(0)
        if self._peek().kind != "end":
            self._refuse(self._peek().at, "expected one of + - * /", _QUOTING)
        if _measure_depth(expression) > MOST_DEPTH:
            self._refuse_depth(0)
        definition = Definition(expression, name, self._source)
        # The limit is on the one spelling, so that whatever is accepted can be read back.
        if len(str(definition)) > MOST_CHARACTERS:
            self._refuse_length()
        return definition

    def _split(self) -> list[_Token]:
        source, tokens, at = self._source, [], 0
        while rest := source[at:].lstrip():
            at = len(source) - len(rest)
            found = ((kind, pattern.match(source, at)) for kind, pattern in _TOKENS.items())
            kind, match = next((pair for pair in found if pair[1]), ("", None))
            if match is None:
                is_quote = source[at] in "`\"'"
                problem = "a quote is never closed" if is_quote else "this sign has no meaning"
                self._refuse(at, problem, "" if is_quote else _QUOTING)
            tokens.append(_Token(kind, match[0], at))
            at = match.end()
        return [*tokens, _Token("end", "", len(source))]

    def _read_sum(self, depth: int, least: int = 1) -> Node:
        node = self._read_operand(depth)
        while self._peek().kind == "sign" and PRECEDENCE.get(self._peek().text, 0) >= least:
            operator = self._take().text
            node = Call(operator, (node, self._read_sum(depth, PRECEDENCE[operator] + 1)))
        return node

    def _read_operand(self, depth: int) -> Node:
        token = self._peek()
        # A level of an expression is spelt with at most a sign and a bracket.
        if depth > 2 * MOST_DEPTH:
            self._refuse_depth(token.at)
        if self._accept("-"):
            return Call(NEGATION, (self._read_operand(depth + 1),))
        if self._accept("("):
            node = self._read_sum(depth + 1)
            self._expect(")")
            return node
        if token.kind == "number":
            return Number(self._read_number())
        if token.kind == "bare" and self._tokens[self._next + 1][:2] == ("sign", "("):
            return self._read_call(depth + 1)
        return Field(self._read_name("a field, a number or a function"), token.at)

    def _read_call(self, depth: int) -> Call:
        token = self._take()
        function = token.text.lower()
        if function not in FUNCTIONS:
            other = _OTHER_NAMES.get(function)
            hint = f"; did you mean {other!r}?" if other else suggestion(function, FUNCTIONS)
            self._refuse(token.at, f"there is no function {token.text!r}", hint or _QUOTING)
        self._expect("(")
        (kinds, least), arguments = FUNCTIONS[function], list[Argument]()
        usage = f"; write {function}({', '.join(kind.value for kind in kinds)})"
        for number, kind in enumerate(kinds):
            if number >= least and self._peek()[:2] == ("sign", ")"):
                break
            if number:
                self._expect(",", usage)
            arguments.append(self._read_argument(kind, depth))
        self._expect(")", usage)
        return Call(function, tuple(arguments))

    def _read_argument(self, kind: Kind, depth: int) -> Argument:
        token = self._peek()
        if kind is Kind.EVENT:
            return self._read_event()
        if kind in (Kind.FIELD, Kind.MODE):
            return Field(self._read_name("a field"), token.at)
        if kind is Kind.VALUE:
            return self._read_sum(depth)
        if kind is Kind.UNIT:
            if token.text.lower() not in UNITS:
                self._refuse(token.at, f"expected {' or '.join(UNITS)}")
            return self._take().text.lower()
        try:
            window = duration(token.text.replace(" ", ""))
        except ValueError:
            self._refuse(token.at, "expected a window such as 30s, 5m, 6h, 7d or 30")
        if not _SHORTEST_WINDOW <= window <= _LONGEST_WINDOW:
            self._refuse(token.at, "the window is out of range")
        self._next += 1
        return window

    def _read_event(self) -> Event:
        at, name = self._peek().at, self._read_name("an event such as repair or error=e1")
        if self._peek().kind != "sign" or self._peek().text not in (">=", "<=", "=", "=="):
            return Event(Target(name), at)
        op = self._take().text.replace("==", "=")
        if op == "=" and (self._peek().is_name or _is_code(self._peek())):
            return Event(Target(f"{name}={self._read_text()}"), at)
        sign = -1 if self._accept("-") else 1
        return Event(Target(name, op, sign * self._read_number() + 0.0), at)

    def _read_number(self) -> float:
        token = self._take()
        if token.kind != "number" or not math.isfinite(float(token.text)):
            self._refuse(token.at, "expected a number")
        return float(token.text)

    def _read_name(self, wanted: str) -> str:
        token = self._peek()
        if not token.is_name:
            self._refuse(token.at, f"expected {wanted}")
        return self._read_text()

    def _read_text(self) -> str:
        token = self._take()
        text = unquote(token.text) if token.kind == "quoted" else token.text
        if not tidy(text):
            self._refuse(token.at, "a name is empty")
        return tidy(text)

    def _peek(self) -> _Token:
        return self._tokens[self._next]

    def _take(self) -> _Token:
        self._next += 1
        return self._tokens[self._next - 1]

    def _accept(self, sign: str) -> bool:
        is_next = self._peek()[:2] == ("sign", sign)
        self._next += is_next
        return is_next

    def _expect(self, sign: str, hint: str = "") -> None:
        if not self._accept(sign):
            self._refuse(self._peek().at, f"expected {sign!r}", hint)

    def _refuse(self, at: int, problem: str, hint: str = "") -> NoReturn:
        raise ValueError(point_at(self._source, at, problem, hint)) from None

    def _refuse_depth(self, at: int) -> NoReturn:
        self._refuse(at, f"it is nested more than {MOST_DEPTH} deep, which is the limit,")

    def _refuse_length(self) -> NoReturn:
        raise ValueError(
            f"{brief(self._source)} is longer than {MOST_CHARACTERS} characters, which is the limit"
        )


def _is_code(token: _Token) -> bool:
    """As in events, a leading zero makes a text of a number such as 007."""
    return token.kind == "number" and token.text[0] == "0" and token.text[1:2].isdigit()


def _measure_depth(argument: Argument) -> int:
    if not isinstance(argument, Call):
        return 0
    return 1 + max(map(_measure_depth, argument.arguments), default=0)
