"""Reads a rule that a person has typed. It takes all that qarma itself writes as a rule's text."""

import math
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import NamedTuple

from qarma.core.alerts.selection.bounds import Antecedent, make_antecedent, make_conditions
from qarma.core.base.errors import InputError, suggestion
from qarma.core.events.mapped import VALUE, Column
from qarma.core.events.values import backquote, brief, fold, number_text, tidy
from qarma.core.rules.conditions import Condition, printable, quoted

_MOST_CONDITIONS = 20  # far more than a learned rule has, but a bound on what is stored
_EXAMPLE = "as in 'vibration >= 7 and heat >= 80'"
_NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_QUOTED = r'"(?:[^"\\]|\\.)*"|`(?:[^`]|``)*`'
# Signs within quotes, or within the brackets of `count(heat>=80, 1d)`, are part of a name.
_CALLED = re.compile(r"(?<=\w)\([^()]*\)")
_NAME = r'[^<>"`!][^<>"`]*?'
_BETWEEN = re.compile(rf"\(?\s*({_NUMBER})\s*(<=?)\s*({_NAME})\s*(<=?)\s*({_NUMBER})\s*\)?")
_BOUND = re.compile(rf"({_NAME})\s*(>=|<=|==|(?<!!)=|>|<)\s*({_NUMBER})")
_TEXT = re.compile(r"([^<>\"`!=][^<>\"`=]*?)\s*(?<!!)==?\s*('[^']*'|[^<>\"`=]+)")
_BARE = re.compile(r'[^<>"`!=][^<>"`=]*')
_LOOKALIKES = str.maketrans({"≥": ">=", "≤": "<=", "→": "->", "\N{MINUS SIGN}": "-"})


class Clause(NamedTuple):
    name: str
    min: float | None = None
    max: float | None = None

    @property
    def has_bound(self) -> bool:
        return self.min is not None or self.max is not None


class TypedRule(NamedTuple):
    clauses: list[Clause]
    target: str | None  # what follows the arrow, if there is one


def parse_rule(text: str) -> TypedRule:
    """Only its form is checked here; `resolve_names` finds its items."""
    antecedent, *targets = _split(tidy(text).translate(_LOOKALIKES), "->")
    if len(targets) > 1 or targets == [""]:
        raise InputError("a rule may end in one '-> TARGET'")
    parts = _split(antecedent, r"(?<!\S)and(?!\S)|&&")
    if len(parts) > _MOST_CONDITIONS:
        raise InputError(f"a rule may have at most {_MOST_CONDITIONS} conditions")
    return TypedRule([_parse_clause(part) for part in parts], targets[0] if targets else None)


def _mask(text: str) -> str:
    """A text of the same length, in which only the rule's own signs are left."""

    def blank(match: re.Match[str]) -> str:
        return "_" * len(match[0])

    return _CALLED.sub(blank, re.sub(_QUOTED, blank, text))


def _split(text: str, separator: str) -> list[str]:
    parts, start = [], 0
    for match in re.finditer(separator, _mask(text), re.IGNORECASE):
        parts.append(text[start : match.start()].strip())
        start = match.end()
    return [*parts, text[start:].strip()]


def _parse_clause(text: str) -> Clause:
    text = " ".join(text.split()) if "\n" in text else text
    sides = _split(text, r"\sor\s|\|\|")
    if sum(bool(re.search("[<>=]", _mask(s))) for s in sides) > 1:  # a name may have the word too
        raise InputError("a rule cannot have 'or'; add a rule for each side of it")
    masked = _mask(text)

    def read_name(match: re.Match[str], group: int) -> str:
        return _unquote(text[match.start(group) : match.end(group)])

    least: float | None
    if match := _BETWEEN.fullmatch(masked):
        least = _read_bound(match[1], match[2].replace("<", ">"))
        return Clause(read_name(match, 3), least, _read_bound(match[5], match[4]))
    if (match := _BOUND.fullmatch(masked)) and not match[1].endswith("="):
        value, sign = _read_bound(match[3], match[2]), match[2][0]
        least, most = None if sign == "<" else value, None if sign == ">" else value
        return Clause(read_name(match, 1), least, most)
    if match := _TEXT.fullmatch(masked):
        return Clause(f"{read_name(match, 1)}={read_name(match, 2)}")
    if _BARE.fullmatch(masked):
        return Clause(_unquote(text))
    what = f"cannot read {brief(text)}" if text else "a condition is missing"
    quoting = '; put a name that holds such signs in "quotes"' * (
        len(re.findall("[<>]", masked)) > 1
    )
    raise InputError(
        f"{what}: write NAME >= NUMBER, NAME <= NUMBER or FIELD = text, {_EXAMPLE}{quoting}"
    )


def _read_bound(written: str, sign: str) -> float:
    """Bounds include their ends, so a strict one starts at the next number."""
    value = float(written)
    if sign in ("<", ">"):
        value = math.nextafter(value, math.inf if sign == ">" else -math.inf)
    if not math.isfinite(value):
        raise InputError(f"the number {brief(written)} is too large")
    return value


def _unquote(name: str) -> str:
    if re.fullmatch(f"{_QUOTED}|'.*'", name):
        inner = name[1:-1]
        name = re.sub(r'\\(["\\])', r"\1", inner) if name[0] == '"' else inner.replace("``", "`")
    if not name.strip():
        raise InputError(f"a condition needs a name, {_EXAMPLE}")
    return name.strip()


def resolve_names(clauses: list[Clause], columns: Iterable[Column] | None) -> list[Condition]:
    """Spell the items as the histories do. Without any histories, they stay as they were typed."""
    antecedent: Antecedent = {}
    known = None if columns is None else [c for c in columns if c.item and c.equals is None]
    for clause in clauses:
        if known and clause.min is not None and clause.min == clause.max:  # perhaps a category
            code = Clause(f"{clause.name}={number_text(clause.min)}")
            clause = code if any(squeeze(c.item) == squeeze(code.name) for c in known) else clause
        condition = Condition(*_find_column(clause, known), clause.min, clause.max)
        for side, least in make_antecedent([condition]).items():
            antecedent[side] = max(antecedent.get(side, least), least)
    return make_conditions(antecedent)


def _find_column(clause: Clause, columns: list[Column] | None) -> tuple[str, str | None]:
    if columns is None:
        return clause.name, VALUE if clause.has_bound else None
    numbers = {Condition(c.item, c.attr).name: (c.item, c.attr) for c in columns if c.attr}
    items: dict[str, tuple[str, str | None]] = {c.item: (c.item, None) for c in columns}
    named = numbers if clause.has_bound else items
    alike = [name for name in named if squeeze(name) == squeeze(clause.name)]
    if clause.name in named or len(alike) == 1:
        return named[clause.name if clause.name in named else alike[0]]
    kind = "a number called" if clause.has_bound else "the item"
    texts = [c.item for c in columns if squeeze(c.item).startswith(squeeze(clause.name) + "=")]
    if texts:
        hint = f"; it holds texts, so write {_spell(texts[0])}"
    else:
        hint = _suggest(clause.name, named) or f"; write conditions {_EXAMPLE}"
    raise InputError(f"no stored history has {kind} {brief(clause.name)}{hint}")


def _suggest(typed: str, names: Collection[str]) -> str:
    """With the spelling that works, if the nearest name cannot be typed as it is."""
    hint = suggestion(typed, names)
    nearest = next((name for name in names if hint.endswith(f" {name!r}?")), None)
    if nearest is None or _spell(nearest) == nearest:
        return hint
    return f"{hint} Write it as {_spell(nearest)}"


def _spell(name: str) -> str:
    with suppress(InputError):
        if parse_rule(f"{name} >= 1") == TypedRule([Clause(name, 1)], None):
            return name
    return quoted(name) if quoted(name) != name else backquote(name)


def squeeze(name: str) -> str:
    """The form in which a typed name is compared with a stored one."""
    return fold(printable(name)).replace(" ", "")
