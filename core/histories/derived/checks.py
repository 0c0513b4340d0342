"""Says why the histories cannot give what the options ask to derive."""

from collections.abc import Iterator

import numpy as np

from qarma.core.base.errors import InputError, suggestion
from qarma.core.events.values import brief, fold
from qarma.core.histories.derived.declarations import EVERY_FIELD
from qarma.core.histories.derived.expressions import (
    FUNCTIONS,
    OF_THE_NORMAL,
    Call,
    Definition,
    Event,
    Field,
    Kind,
    spell_name,
    walk,
)
from qarma.core.histories.derived.parsing import point_at
from qarma.core.histories.derived.plan import derives_anything
from qarma.core.histories.derived.slots import FieldIndex, Occurrence, SlotReader
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.screening.stops import STOPPED, Marks
from qarma.core.histories.table import Histories
from qarma.core.histories.targets import Target

_NEEDS_TIME = "needs histories with a time: name its field with --time"


def require_derivable(histories: Histories, options: HistoryOptions) -> None:
    """In a stream a field may yet come; in a file, its absence is a mistake."""
    for problem in list_problems(histories, options):
        raise InputError(problem)


def list_problems(histories: Histories, options: HistoryOptions) -> Iterator[str]:
    screens = options.running or options.valid or options.category
    if not len(histories) or not (derives_anything(options) or options.reset_on or screens):
        return
    reader, is_timed = SlotReader(histories, options), not np.isnan(histories.keys.time).all()
    named: list[str] = []
    for definition in options.definitions:
        for problem in check_definition(definition, reader, named, is_timed):
            yield f"--derive {problem}"
        named += [definition.name] * bool(definition.given_name)
    fields = [("--hold", hold.field) for hold in options.hold if hold.field != EVERY_FIELD]
    fields += [("--fixed", field) for field in options.fixed]
    fields += [("--reset-on", Event(repair).name) for repair in options.reset_on]
    fields += [("--running", Event(options.running).name)] if options.running else []
    fields += [("--valid", valid.field) for valid in options.valid]
    fields += [("--category", field) for field in options.category]
    if options.running and not _ever_runs(histories, options.running):
        yield f"--running: no history meets {options.running}, so all would count as stopped"
    for flag, field in fields:
        if not reader.find_columns(field):
            yield f"{flag}: there is no field {field!r}{_suggest(field, reader, [])}"
    for repair in options.reset_on:
        if "=" in repair.item and np.isnan(reader.read(Occurrence(repair))).all():
            yield f"--reset-on: {repair} never occurs{suggestion(repair.item, histories.items)}"
    if options.hold and not is_timed:
        yield f"--hold {_NEEDS_TIME}"


def _ever_runs(histories: Histories, running: Target) -> bool:
    """An outline has only each field's extremes, between which an exact value may lie."""
    states = Marks.of(histories, running).state
    return bool(running.op == "=" or np.isnan(states).all() or (states > STOPPED).any())


def check_definition(
    definition: Definition, reader: FieldIndex, named: list[str], is_timed: bool
) -> Iterator[str]:
    """`named` are the derived items that it may use."""
    source, parts = definition.source, list(walk(definition.expression))
    calls = [part for part in parts if isinstance(part, Call) and part.function in FUNCTIONS]
    kinds = [zip(FUNCTIONS[c.function].kinds, c.arguments, strict=False) for c in calls]
    kind_at = {a.at: kind for pairs in kinds for kind, a in pairs if isinstance(a, Field)}
    for read in (part for part in parts if isinstance(part, Field | Event)):
        kind = kind_at.get(read.at, Kind.VALUE) if isinstance(read, Field) else Kind.EVENT
        columns = reader.find_columns(read.name)
        if fold(read.name) in map(fold, named):
            if kind is not Kind.VALUE:
                yield point_at(source, read.at, f"expected a field, not the item {read.name!r},")
        elif not columns:
            hint = _suggest(read.name, reader, named)
            yield point_at(source, read.at, f"there is no field {read.name!r}", hint)
        elif kind in (Kind.VALUE, Kind.FIELD) and not any(column.attr for column in columns):
            hint = f"; count one with count({spell_name(read.name)}=TEXT, WINDOW), or use --hold"
            yield point_at(source, read.at, f"{read.name!r} holds texts, not numbers,", hint)
    if definition.given_name and reader.find_columns(definition.name):
        yield f"{brief(source)}: the data has a field {definition.name!r} too; choose another name"
    timeless = ("abs", "sqrt", "log", "excess", *OF_THE_NORMAL)
    if not is_timed and any(call.function not in timeless for call in calls):
        yield f"{brief(source)} {_NEEDS_TIME}"


def _suggest(name: str, reader: FieldIndex, named: list[str]) -> str:
    fields = [*reader.list_names(), *named]
    hint = suggestion(name, fields)
    if any(spell_name(field) != field and repr(field) in hint for field in fields):
        hint += " Put such a name in `backquotes`."
    return hint or f"; the fields are {brief(fields)}"
