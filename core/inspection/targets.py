"""Finds the field that records the failures."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qarma.core.alerts.warnings.courses import REMAINING_LIFE
from qarma.core.alerts.warnings.timeline import Timeline
from qarma.core.base.arrays import Flags, Floats
from qarma.core.events.fields import Role, Roles
from qarma.core.events.recognition.names import says
from qarma.core.events.values import fold
from qarma.core.files.added_fields import FAILURE
from qarma.core.histories.options import DataOptions
from qarma.core.histories.outcomes import find_holding
from qarma.core.histories.targets import Target
from qarma.core.inspection.choices import Choice, list_in_words, name_others
from qarma.core.inspection.fields import Source
from qarma.core.inspection.logs import (
    BAD_STATE,
    FAILING,
    HEALTHY,
    OTHER_EVENT,
    Breakdowns,
    find_breakdowns,
)
from qarma.core.inspection.own_settings import name_files
from qarma.core.rules.wording import count_things

_LABEL = r"label|class|target|anomal|outcome|status|state|^y$"
_ABOUT_FAILURES = r"since|count|total|num|cumul|prev|past|last|hist|rate|prob|score|cost|days|hours"
_MODELLED = r"predict|(^|[ _.])pred($|[ _.])|forecast|y_?hat|inferr|classifier|(^|[ _])(ml|ai)[ _]"
_REMARK = r"remark|comment|notes?$|bemerkung|kommentar"
LOOKS_AHEAD = r"within|next|ahead|will|soon|imminent|(^|[ _])in[ _]?\d|\d+ ?(h|d|days?|hours?)$"
_FORESEEN = "The sensors are unusual"
_RARE = 0.25  # of the readings
_MOST_STATES, _MOST_KINDS = 12, 30  # a field with more values is no label, or no kind of entry
_MOST_TARGETS = 6  # each gets a search and an alert set of its own
_LASTING = 2.5  # readings in a row: such a flag marks a state or a time span, and not an event
_LEAST_ENTITIES = 5  # fewer could end alike by chance


class Label(NamedTuple):
    """What a field might say of failures."""

    field: str
    targets: list[Target]
    events: Flags
    is_plain: bool = False  # a rare 1 among zeros, which needs no other evidence
    hint: float = 0  # what its values add to its score
    log: Breakdowns | None = None  # if it picks them from a log's entries


class _Judged(NamedTuple):
    score: float
    label: Label
    evidence: list[str]


def choose_failure_list(sources: list[Source], options: DataOptions) -> Iterator[Choice]:
    """A short file that has only entities and times says what it lists by its name, if at all."""
    roles, longest = Roles(options), max(source.length for source in sources)
    names = [field.name for source in sources for field in source.fields]
    if options.target or FAILURE in map(fold, names):
        return
    is_alone = not any(says(FAILING, name) for name in names)
    for source in (source for source in sources if source.length < _RARE * longest):
        name, *more = name_files(source.paths, [path for own in sources for path in own.paths])
        held = {roles.of(field.name) for field in source.fields} - {Role.IGNORE, Role.ENTITY}
        is_bare = held == {Role.TIME} and not more
        if is_bare and (says(FAILING, name) or (is_alone and not says(OTHER_EVENT, name))):
            reason = (
                f"Its {count_things(source.length, 'row')} say only where and when, so each "
                "is taken to be a failure. Leave the file out if it lists something else."
            )
            yield Choice({"failure_list": name, "target": [f"{FAILURE}>=1"]}, reason)
            return


def choose_target(timeline: Timeline, sources: list[Source]) -> list[Choice]:
    files = _list_own_files(timeline, sources)
    labels = [label for field in timeline.fields for label in _read_labels(timeline, field, files)]
    labels = [label for label in labels if _may_be_target(label, files)]
    # Any field that all of a log's entries have would seem to sum up its breakdowns.
    sums = _find_sums(timeline, [label for label in labels if not label.log])
    judged = [_judge(timeline, label, files, sums) for label in labels]
    doubtful = [target for each in judged if each.label.hint > 0 for target in each.label.targets]
    judged = [each for each in judged if each.score > 0 or each.label.is_plain]
    # Of two that are level, a label is more often the last.
    judged = sorted(judged, key=lambda each: each.score)[::-1]
    if not (judged and judged[0].score >= 1) and (run_out := _choose_run_to_failure(timeline)):
        return [run_out]
    if not judged:
        reason = (
            "No field marks rare events, so there are no failures to predict. If you know of some, "
            "add a file with an entity, a time and a field such as failure=1 for each, or name a "
            "field with --target."
        )
        reason += f" It might be {list_in_words(doubtful, 'or')}." * bool(doubtful)
        return [Choice({}, reason, "no --target")]
    best = judged[0]
    family = [each for each in judged if _are_alike(each, best)]
    family = family if len(family) <= _MOST_TARGETS else [best]
    chosen = sorted(str(target) for each in family for target in each.label.targets)
    count = int(timeline.flag_rows(*(each.label.events for each in family)).sum())
    evidence = " ".join(best.evidence) or "Nothing else says that these are failures, so check it."
    reason = f"It marks {count_things(count, 'row')}. {evidence}"
    if log := best.label.log:
        reason += f" The log's {best.label.field} is {log.counts}."
    is_sure = says(FAILING, f"{best.label.field} {files.get(best.label.field)}") or (
        log and log.is_named and _FORESEEN in evidence
    )
    if best.label.field in files and not is_sure:
        reason += " Which entries mean a breakdown is a guess, so check it."
    others = (
        f"{each.label.targets[0]} ({count_things(int(each.label.events.sum()), 'row')})"
        for each in judged
        if str(each.label.targets[0]) not in chosen
        if each.label.hint > -1 or each.label.field not in files  # or it differs in each entry
    )
    choices = [Choice({"target": chosen}, reason + name_others(others))]
    if log and log.planned:
        reason = (
            "This is planned work, and no failure. Trends start afresh after it, and with "
            "--failure-end its machine counts as stopped until it is done."
        )
        choices.append(Choice({"reset_on": list(map(str, log.planned))}, reason))
    return choices


def _may_be_target(label: Label, files: dict[str, str]) -> bool:
    """What another model thought is no record of what happened, and nor is a stray remark."""
    if says(_MODELLED, label.field):
        return False
    if label.field in files or says(FAILING, label.field) or label.targets[0].op:
        return True
    return label.events.sum() > 1 and (label.hint > 0 or not says(_REMARK, label.field))


def _are_alike(one: _Judged, other: _Judged) -> bool:
    """As `pump1_failure` and `pump2_failure` are, if nothing sums them up."""
    names = {re.sub(r"\d+", "#", each.label.field) for each in (one, other)}
    return one is other or (len(names) == 1 and says(FAILING, names.pop()))


def _list_own_files(timeline: Timeline, sources: list[Source]) -> dict[str, str]:
    """For each field that only a short list of events has, the name of that file."""
    lists = [source for source in sources if source.length < _RARE * timeline.count]
    elsewhere = {f.name for source in sources if source not in lists for f in source.fields}
    return {
        field.name: Path(source.tables[0].source).name
        for source in (lists if timeline.step else ())
        for field in source.fields
        if field.name not in elsewhere
    }


def _read_labels(timeline: Timeline, field: str, files: dict[str, str]) -> Iterator[Label]:
    rows = timeline.rows[field]
    if timeline.step and np.isnan(timeline.keys.time[rows]).all():
        return  # a fact of the entity
    is_named = says(f"{FAILING}|{_LABEL}", field)
    is_sparse = len(rows) < _RARE * timeline.count
    if is_sparse and (label := _read_log(timeline, field, files)):
        yield label
    elif timeline.list_texts(field):
        yield from _read_texts(timeline, field, is_named, is_sparse)
    elif (values := timeline.read_numbers(field)) is not None:
        is_event = is_sparse and (is_named or field in files)
        yield from _read_numbers(timeline, field, values, is_named, is_event)


def _read_log(timeline: Timeline, field: str, files: dict[str, str]) -> Label | None:
    """A log of all kinds of events names its failures; a list of failures names their causes."""
    kinds = {Target(c.item): timeline.histories.column(c).rows for c in timeline.list_texts(field)}
    if not kinds and field in files and (values := timeline.read_numbers(field)) is not None:
        codes = np.unique(values[timeline.rows[field]])[: _MOST_KINDS + 1].tolist()
        kinds = {Target(field, "=", code): np.flatnonzero(values == code) for code in codes}
    is_list = field not in files or says(FAILING, f"{field} {files[field]}")
    if not kinds or not (log := find_breakdowns(timeline, kinds, is_list)):
        return None
    targets = sorted(log.targets, key=lambda kind: -len(kinds[kind]))[:_MOST_TARGETS]
    hint = 1 + 2 * log.is_named - 0.5 * (len(targets) > 1) - 0.25 * bool(targets[0].op)
    return Label(
        field, targets, timeline.flag_rows(*map(kinds.__getitem__, targets)), False, hint, log
    )


def _read_texts(timeline: Timeline, field: str, is_named: bool, is_sparse: bool) -> Iterator[Label]:
    rows = {c.item: timeline.histories.column(c).rows for c in timeline.list_texts(field)}
    words = {item: item[len(field) + 1 :] for item in rows}
    bad = [i for i in rows if says(BAD_STATE, words[i]) and not says(HEALTHY, words[i])]

    def make_label(items: list[str], hint: float) -> Label:
        items = sorted(items, key=lambda item: -len(rows[item]))[:_MOST_TARGETS]
        events = timeline.flag_rows(*(rows[item] for item in items))
        return Label(field, list(map(Target, items)), events, hint=hint - 0.5 * (len(items) > 1))

    if is_sparse:
        names_each = len(rows) > max(len(timeline.rows[field]) / 2, _MOST_STATES)
        hint = 2 * (len(bad) > len(rows) / 2) - 1 * names_each - 0.25
        marked = find_holding(timeline.histories, Target(field), DataOptions())
        yield Label(field, [Target(field)], marked, hint=hint)
    elif 2 <= len(rows) <= (_MOST_KINDS if bad else _MOST_STATES):
        usual = max(rows, key=lambda item: len(rows[item]))
        rare = [item for item in rows if item != usual and not says(HEALTHY, words[item])]
        if bad and usual not in bad:
            yield make_label(bad, 0 if says(FAILING, field) else 2)
        elif rare and (is_named or len(rows) == 2):
            label = make_label(rare, -0.25 if is_named else -1)
            if says(FAILING, field) or label.events.sum() < _RARE * timeline.count:
                yield label


def _read_numbers(
    timeline: Timeline, field: str, values: Floats, is_named: bool, is_event: bool
) -> Iterator[Label]:
    levels, uses = np.unique(values[timeline.rows[field]], return_counts=True)

    def make_label(op: str, level: float, hint: float = 0, is_plain: bool = False) -> Label:
        events = values >= level if op == ">=" else values <= level
        return Label(field, [Target(field, op, float(level))], events, is_plain, hint)

    is_flag = set(levels.tolist()) == {0, 1}
    if is_event:
        if len(nonzero := levels[levels != 0]):
            yield make_label(">=", nonzero[0], -1.0 * (len(levels) > _MOST_STATES))
    elif len(levels) == 2 and (is_flag or is_named):
        is_rare = uses.min() < _RARE * uses.sum()
        if uses[1] <= uses[0] or says(FAILING, field):
            if is_rare or is_named:
                yield make_label(">=", levels[1], is_plain=True)
        elif is_rare:
            yield make_label("<=", levels[0], -1)
    elif len(levels) == 1:
        if says(FAILING, field):  # no failure so far
            yield make_label(">=", levels[0] or 1, -2.5)
    elif _counts_down(timeline, field, values):
        yield make_label("<=", levels[0], 1.5 - 3 * is_named)
    elif is_named and uses[0] > uses.sum() / 2:
        yield make_label(">=", levels[1], -0.5)
    elif is_named:  # take the first value above the widest gap between values
        label = make_label(">=", levels[np.diff(levels).argmax() + 1], -1)
        yield from [label] if label.events.sum() <= uses.sum() / 2 else []


def _counts_down(timeline: Timeline, field: str, values: Floats) -> bool:
    """Whether it is a remaining life, which falls to the same low for many entities."""
    if not timeline.step:
        return False
    steps = values[timeline.after] - values[timeline.before]
    ends = values[timeline.last_readings] == np.nanmin(values)
    falls = (steps <= 0).mean() >= 0.95 and (steps < 0).mean() >= 0.3
    return bool(falls and (ends.mean() >= 0.5 or says(REMAINING_LIFE, field)))


def _find_sums(timeline: Timeline, labels: list[Label]) -> dict[str, list[str]]:
    """The labels that sum up several others, as a failure does its causes, and those others."""
    rows = {label.field: np.flatnonzero(label.events) for label in labels}
    sums = {}
    split = {label.field for label in labels if len(label.targets) > 1}
    for label in (label for label in labels if not _lasts(timeline, label)):
        total = len(rows[label.field])
        parts = [
            field
            for field, own in rows.items()
            if field != label.field and len(own) >= 3 and label.events[own].mean() >= 0.9
            if len(own) < 0.9 * total or field in split
        ]
        covered = timeline.flag_rows(*(rows[field] for field in parts)).sum()
        if (len(parts) > 1 or split & set(parts)) and covered >= 0.8 * total:
            sums[label.field] = parts
    return sums


def _lasts(timeline: Timeline, label: Label) -> bool:
    return bool(label.events.sum() > _LASTING * timeline.count_onsets(label.events))


def _judge(
    timeline: Timeline, label: Label, files: dict[str, str], sums: dict[str, list[str]]
) -> _Judged:
    field, events, file = label.field, label.events, files.get(label.field, "")
    count = int(events.sum())
    signs = timeline.find_signs(events, only_sensors=True)
    foreseen = max((gain for sign, gain in signs if sign.field != field), default=0)
    is_named = says(FAILING, field) or label.hint >= 1.5
    weighed = [
        (1.5 * bool(file) + 2 * says(FAILING, file), f"{file} lists them."),
        (2.0 * (field in sums), f"It sums up {list_in_words(sums.get(field, ()))}."),
        (2.0 * _ends_records(timeline, events), "An entity's readings end with it."),
        (
            min(3 * foreseen, 2),
            f"{_FORESEEN} {'before' if timeline.step else 'in'} those rows.",
        ),
        (3 * says(FAILING, field) or 1.5 * says(_LABEL, field), ""),
    ]
    score = label.hint + sum(weight for weight, _ in weighed)
    score -= 2 * (says(OTHER_EVENT, f"{field} {file}") and not is_named)
    score -= 2.5 * says(_ABOUT_FAILURES, field) + 1.5 * says(LOOKS_AHEAD, field)
    score -= 1.5 * any(field in parts for parts in sums.values())
    score -= 1.5 * _lasts(timeline, label) + 1 * (0 < count < 5)
    evidence = [words for weight, words in weighed if weight and words]
    named = is_named or says(_LABEL, field)
    return _Judged(score, label, evidence + ["Its name fits."] * named)


def _ends_records(timeline: Timeline, events: Flags) -> bool:
    if not timeline.step or events.sum() < _LEAST_ENTITIES:
        return False
    ending = timeline.measure_waits(events)[timeline.last_readings] <= 2 * timeline.step
    return bool(ending.sum() >= 0.8 * events.sum())


def _choose_run_to_failure(timeline: Timeline) -> Choice | None:
    """Machines that run until they fail stop at different times, and show wear before that."""
    last = timeline.last_readings
    ends = timeline.keys.time[last]
    if not timeline.step or len(ends) < _LEAST_ENTITIES:
        return None
    if (ends >= np.nanmax(ends) - timeline.step).mean() > 0.2:
        return None
    signs = timeline.find_signs(last, only_sensors=True)
    if not signs or signs[0][1] < 0.3:
        return None
    reason = (
        f"No field marks failures, but the {len(ends):,} entities stop at different times, and "
        f"{signs[0][0].field} is unusual before they do. So each is taken to have run until it "
        "failed. If that is not so, add a file of failures, and name its field with --target."
    )
    return Choice({"fails_at_end": True}, reason)
