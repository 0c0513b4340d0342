"""The derived items that a typed rule defines by writing them out, as `slope(heat, 2d)` does."""

import re
from collections.abc import Mapping

from qarma.core.base.errors import InputError, suggestion
from qarma.core.events.mapped import Column
from qarma.core.events.values import QUOTED_NAME, backquote, brief
from qarma.core.governance.typed_rules import Clause, squeeze
from qarma.core.histories.derived.checks import check_definition
from qarma.core.histories.derived.constants import Derivation
from qarma.core.histories.derived.declarations import check_declarations, expand, parse_derive
from qarma.core.histories.derived.expressions import (
    BARE_NAME,
    FUNCTIONS,
    OF_THE_NORMAL,
    Argument,
    Call,
    Definition,
    Field,
    list_inputs,
    walk,
)
from qarma.core.histories.derived.parsing import parse_definition
from qarma.core.histories.derived.plan import define_items
from qarma.core.histories.derived.slots import FieldIndex, name_field
from qarma.core.histories.options import HistoryOptions
from qarma.core.rules.conditions import Condition

_CALL = re.compile(rf"\b({'|'.join(FUNCTIONS)}) *\(", re.IGNORECASE)


class TypedItems:
    """A stored name always comes first, so a sensor called `temp-1` is never a difference."""

    def __init__(
        self,
        stored: list[Column],
        is_timed: bool,
        options: HistoryOptions,
        derivation: Derivation,
        labels: Mapping[str, str],
    ) -> None:
        self._options, self._derivation, self._is_timed = options, derivation, is_timed
        self._defined = define_items(options, derivation)
        self._named = [Definition(n, name) for name, n in self._defined.items() if name != str(n)]
        self._sensors = FieldIndex(c for c in stored if c.item and c.item not in self._defined)
        names = [Condition(c.item, c.attr).name for c in stored] + [c.item for c in stored]
        self._known = set(map(squeeze, [*names, *self._defined]))
        self._labels = labels
        self._by_label = {squeeze(label): item for item, label in labels.items()}
        self.added: list[str] = []

    def define(self, clause: Clause) -> Clause:
        """The clause under its item's own name. A name that is no expression stays as it is."""
        if squeeze(clause.name) in self._known:
            return clause
        if item := self._by_label.get(squeeze(clause.name)):
            return clause._replace(name=item)
        source = self._quote_sensors(clause.name)
        if not self._is_expression(source):
            return clause
        try:
            item = self._read(source)
        except (ValueError, InputError) as error:
            raise InputError(str(error).removeprefix("--derive").lstrip(": ")) from None
        if not clause.has_bound:
            raise InputError(f"{brief(item)} is a number, so give it a bound such as >= 1")
        if item not in self._defined and item not in self.added:
            self.added.append(item)
        return clause._replace(name=item)

    def _quote_sensors(self, text: str) -> str:
        """Put in the backquotes that `slope(temp-1, 2d)` needs, if there is such a sensor."""
        names, folded = [*self._sensors.list_names(), *self._labels.values()], text.casefold()
        awkward = [n for n in names if n.casefold() in folded and not BARE_NAME.fullmatch(n)]
        if not awkward:
            return text
        longest_first = "|".join(map(re.escape, sorted(awkward, key=len, reverse=True)))
        pattern = rf"(?<![\w.])({longest_first})(?![\w.])|{QUOTED_NAME.pattern}"
        return re.sub(pattern, lambda m: backquote(m[1]) if m[1] else m[0], text, flags=re.I)

    def _is_expression(self, source: str) -> bool:
        """Or else it is a misspelt name, which gets another hint."""
        if _CALL.search(source):
            return True
        if re.search(r"\w\(", source):  # a misspelt function, unless sensors are named so
            bracketed = [name for name in self._sensors.list_names() if "(" in name]
            return bool(self._sensors.fields) and not suggestion(source, bracketed)
        try:
            node = self._respell(parse_definition(source).expression)
        except ValueError:
            return False
        if not isinstance(node, Call):
            return False
        if str(node) in self._defined:
            return True
        reads = list_inputs(node)
        is_numbered = len(reads) == 1 and not re.search(r"\s[-+/]|\*", source)  # as `temp-2` is
        return not is_numbered and any(squeeze(read.name) in self._known for read in reads)

    def _read(self, source: str) -> str:
        typed = parse_derive(source)
        if not isinstance(typed, Definition) or typed.given_name:
            raise InputError(f"{brief(source)}: a rule cannot give a derived item a name")
        node = self._respell(typed.expression)
        assert isinstance(node, Call | Field)
        typed = Definition(node, source=source)
        if typed.name in self._defined:
            return typed.name
        if self._sensors.fields:  # an empty store cannot tell
            named = [each.name for each in self._named]
            for problem in check_definition(typed, self._sensors, named, self._is_timed):
                raise InputError(problem)
        # With the items that it names put in, it means the same after a restart without them.
        node = expand([*self._named, typed])[typed.name]
        check_declarations([Definition(node, source=source)], [], self._options.target)
        for part in walk(node):
            if isinstance(part, Call):
                self._require_learned(part)
        return parse_definition(str(node)).name

    def _respell(self, argument: Argument) -> Argument:
        """As the events spell its sensors, so that one rule has one id."""
        if isinstance(argument, Call):
            return Call(argument.function, tuple(map(self._respell, argument.arguments)))
        if not isinstance(argument, Field):
            return argument
        if columns := self._sensors.find_columns(argument.name):
            return Field(name_field(columns[-1]), argument.at)
        return Field(self._by_label.get(squeeze(argument.name), argument.name), argument.at)

    def _require_learned(self, call: Call) -> None:
        """Without what a remine learns for it, the rule would be in force and never fire."""
        fleet = self._derivation.fleet
        if call.function == "excess" and str(call) not in self._derivation.normals:
            raise InputError(
                f"{call} needs the healthy mean of each mode: start the service with "
                f"--derive '{call}', and remine"
            )
        if call.function in OF_THE_NORMAL:
            sensor = list_inputs(call)[0].name
            if not fleet or sensor not in fleet.numbers:
                raise InputError(f"{call} needs --unusual to have learned what is normal for it")
