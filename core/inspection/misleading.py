"""Finds the fields that would make a score look better than it is: ids, clocks and leaks."""

from collections.abc import Iterator

import numpy as np

from qarma.core.alerts.warnings.identifiers import classify_field
from qarma.core.alerts.warnings.leaks import detect_leaks
from qarma.core.alerts.warnings.timeline import Timeline
from qarma.core.base.arrays import Flags
from qarma.core.events.fields import Role, Roles
from qarma.core.histories.options import DataOptions
from qarma.core.histories.outcomes import Labelled
from qarma.core.inspection.choices import Choice
from qarma.core.inspection.fields import Field, Source

_MANY_TEXTS = 1000  # each would be an item of its own
_MANY_IDS = 50  # fewer may be the codes of errors, of sites or of products
_ALL_BUT = 0.9  # of the entities: with so many different texts, a fact is an id

_GROUPS = {"verdict": "repeat", "countdown": "foresight", "span": "foresight"}
_KEEP = " Keep a field only if it is truly known before the failure."
_REASONS = {
    "id": "An id names a row or an entity, and a rule on it would only remember the past.",
    "text": "Free text seldom comes twice, so no rule on it would hold again.",
    "clock": "Another clock or counter of time would give rules that go by the date or by age, and "
    "not by condition. Keep one if you want rules on age.",
    "record": "This exists only where a failure is recorded, so it comes too late to warn.",
    "repeat": "This repeats the target: it is set at failures, and seldom or never before them."
    + _KEEP,
    "sibling": "This rare flag stands among those that repeat the target, and seems to be one more "
    "kind of failure." + _KEEP,
    "turn": "This changes its course when a failure has happened, and hardly ever else." + _KEEP,
    "foresight": "This follows the next failure so exactly that it must have been worked out from "
    "it." + _KEEP,
}


def choose_ids(sources: list[Source], options: DataOptions) -> list[Choice]:
    """Those that show in the rows alone. They go first, as each of their texts would be an item."""
    roles, data = Roles(options), [field for source in sources for field in source.list_data()]
    free = [field for field in data if roles.of(field.name) is Role.DATA]
    fields = [field for field in free if not options.reveals_target(field.name)]
    main = max(sources, key=lambda source: source.length)
    return _explain({f.name: kind for f in fields if (kind := _classify_rows(f, f in main.fields))})


def _classify_rows(field: Field, is_in_readings: bool) -> str | None:
    if field.kind == "time":
        return "clock"
    if not is_in_readings or field.filled < field.length / 4:
        return None  # it may be all that a list of failures says
    if field.is_unique or (field.is_id and field.distinct > _MANY_IDS):
        return "id"
    return "text" if len(field.texts) >= _MANY_TEXTS else None


def choose_counters(timeline: Timeline, options: DataOptions) -> list[Choice]:
    """The ids and clocks that show once the rows are sorted by entity and time."""
    found = {}
    for field, columns in timeline.fields.items():
        if options.reveals_target(field):
            continue
        kind = classify_field(timeline.histories, columns)
        if kind == "id" or _names_each_fact(timeline, field):
            found[field] = "id"
        elif kind or _is_calendar(timeline, field):
            found[field] = "clock"
    return _explain(found)


def _names_each_fact(timeline: Timeline, field: str) -> bool:
    """As the serial numbers in a list of machines do."""
    rows = timeline.rows[field]
    is_fact = timeline.step and np.isnan(timeline.keys.time[rows]).all()
    return bool(is_fact and len(timeline.list_texts(field)) >= max(_ALL_BUT * len(rows), 5))


def _is_calendar(timeline: Timeline, field: str) -> bool:
    """Whether all entities have the same value at one time, and it never falls, as a month's."""
    values, rows = timeline.read_numbers(field), timeline.rows[field]
    if values is None or not timeline.step or len(np.unique(timeline.keys.entity[rows])) < 2:
        return False
    steps = np.diff(values[rows[np.argsort(timeline.keys.time[rows], kind="stable")]])
    return bool(field in timeline.usual_fields and (steps >= 0).all() and steps.any())


def choose_leaks(
    timeline: Timeline, failures: Flags, sources: list[Source], options: DataOptions
) -> list[Choice]:
    """The leaks that a backtest warns of, and those that only the layout of the files shows."""
    outcomes = Labelled(timeline.histories, options).outcomes
    leaks = detect_leaks(timeline.histories, outcomes, options)
    found = {leak.field: _GROUPS.get(leak.kind, leak.kind) for leak in leaks}
    targets = {f for f in timeline.fields if options.reveals_target(f)}
    for source in sources:
        names = [field.name for field in source.list_data() if field.name in timeline.fields]
        if targets & set(names) and not set(names) & set(timeline.usual_fields):
            found |= dict.fromkeys(names, "record")
        found |= dict.fromkeys(_find_siblings(source, found, targets, failures), "sibling")
    return _explain({field: kind for field, kind in found.items() if field not in targets})


def _find_siblings(
    source: Source, leaks: dict[str, str], targets: set[str], failures: Flags
) -> Iterator[str]:
    """A table of failures' causes may have one that the label leaves out."""
    block: list[Field] = []
    for field in [*source.list_data(), None]:
        if field and field.name not in targets and field.levels.tolist() == [0, 1]:
            block.append(field)
            continue
        rest = [flag for flag in block if flag.name not in leaks]
        if len(block) - len(rest) > max(len(rest), 1):
            yield from (flag.name for flag in rest if flag.numbers.sum() < failures.sum() / 4)
        block = []


def _explain(found: dict[str, str]) -> list[Choice]:
    by_kind = {kind: [field for field in found if found[field] == kind] for kind in _REASONS}
    return [
        Choice({"ignore": fields}, _REASONS[kind]) for kind, fields in by_kind.items() if fields
    ]
