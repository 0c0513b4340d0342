"""Says for each history whether a target holds, and whether that is known yet."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints, count_weighted, pair_up, sort_rows
from qarma.core.base.errors import InputError, suggestion
from qarma.core.events.mapped import Column
from qarma.core.events.values import number_text
from qarma.core.histories.derived.expressions import Node
from qarma.core.histories.grouping import EVENT_TIMES, target_times
from qarma.core.histories.notes import (
    LEFT_OUT,
    Reason,
    Verdict,
    find_idle,
    name_verdicts,
    read_note,
)
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.table import Histories, Keys
from qarma.core.histories.targets import Target


@dataclass(frozen=True, eq=False)
class Outcomes:
    target: Target
    positive: Flags  # never where the outcome is not known
    known: Flags
    occurrences: tuple[Ints, Floats]  # the entity and the time of each failure, sorted
    weight: Floats | None = None  # in a sample: how many histories each stands for
    # With a horizon:
    excused: Flags | None = None  # rules fire on these, but are neither right nor wrong
    too_late: Flags | None = None  # those of them that lie within the lead
    unobserved: Ints | None = None  # the entity of each failure that is no occurrence

    def drop_excused(self, fired: Flags) -> Flags:
        return fired if self.excused is None else fired & ~self.excused

    def count(self, chosen: Flags | Ints) -> int:
        """How many histories these flags or rows stand for."""
        return count_weighted(chosen, self.weight)


class Unobserved(NamedTuple):
    """The failures that have no running history in their horizon."""

    failures: int
    unread: list[str]  # those of their entities that have no readings at all

    @classmethod
    def of(cls, histories: Histories, outcomes: Outcomes, options: HistoryOptions) -> Self:
        if outcomes.unobserved is None or not len(outcomes.unobserved):
            return cls(0, [])
        names = {histories.keys.entities[code] for code in outcomes.unobserved.tolist()}
        return cls(len(outcomes.unobserved), sorted(names - list_read(histories, options)))


class Outlook(NamedTuple):
    """What labelling a part of the histories needs to know of them all."""

    votes: int
    occurrences: tuple[Ints, Floats]
    clocks: Floats


class Labels(NamedTuple):
    positive: Flags
    known: Flags
    by_level: bool  # rules may predict any level of the target; `positive` is for the alert's


@dataclass(frozen=True, eq=False)
class Labelled:
    """Histories and their outcomes for each target, which all later steps share."""

    histories: Histories
    options: HistoryOptions
    derived: Mapping[str, Node] = field(default_factory=dict)  # the items that are, by name

    @cached_property
    def outcomes(self) -> list[Outcomes]:
        """Worked out at their first use: a target that is never seen has a better error."""
        histories, options = self.histories, self.options
        targets = [fix_alert_level(histories, target, options) for target in options.target]
        return [find_outcomes(histories, target, options) for target in targets]

    def has_levels(self, number: int) -> bool:
        return _has_levels(self.histories, self.options.target[number], self.options)


def label(histories: Histories, options: HistoryOptions) -> list[Labels]:
    """Label the histories as mining does, and keep only what counting a rule needs."""
    labelled = Labelled(histories, options)
    return [
        Labels(outcomes.positive, outcomes.known, labelled.has_levels(number))
        for number, outcomes in enumerate(labelled.outcomes)
    ]


def find_outcomes(
    histories: Histories, target: Target, options: HistoryOptions, outlook: Outlook | None = None
) -> Outcomes:
    """Label the histories: by what they hold or, with a horizon, by what follows them."""
    holds = find_holding(histories, target, options)
    outlook = outlook or _take_outlook(histories, target, holds, options)
    verdicts = read_verdicts(histories, target, options)
    if options.horizon:
        return _look_ahead(histories, target, outlook, verdicts, options)
    positive = (holds & (verdicts != Verdict.HEALTHY)) | (verdicts >= Verdict.REAL_FAULT)
    known = _find_known(histories, target, outlook.votes, options) | (verdicts >= Verdict.HEALTHY)
    known &= ~find_idle(histories)
    return Outcomes(target, positive & known, known, outlook.occurrences)


def read_verdicts(histories: Histories, target: Target, options: HistoryOptions) -> Ints:
    """They are noted under the target that was asked for, which may lack this one's level."""
    asked = target if target in options.target or not target.op else Target(target.item)
    return np.maximum(*(read_note(histories, name_verdicts(own)) for own in (target, asked)))


def require_times(histories: Histories, options: HistoryOptions) -> None:
    if options.horizon and len(histories) and np.isnan(histories.keys.time).all():
        raise InputError(
            "--horizon needs histories with a time: name its field with --time, "
            "and for transactions use --history event or a window"
        )


def _take_outlook(
    histories: Histories, target: Target, holds: Flags, options: HistoryOptions
) -> Outlook:
    require_times(histories, options)
    rows, time = find_occurrences(histories, target, holds, options)
    occurrences = histories.keys.entity[rows], time
    if options.horizon:
        return Outlook(0, occurrences, find_clocks(histories, options))
    return Outlook(count_votes(histories, target, holds), occurrences, np.zeros(0))


def _has_levels(histories: Histories, target: Target, options: HistoryOptions) -> bool:
    """Whether the target is a bare item whose every level is a consequent."""
    columns = Target(target.item, ">=").columns(histories.columns, options.attr)
    is_numeric = any(len(histories.column(column).rows) for column in columns)
    return target.op is None and not options.horizon and is_numeric


def fix_alert_level(histories: Histories, target: Target, options: HistoryOptions) -> Target:
    """Fix a bare item to the level worth an alert: the upper of two, or else its presence."""
    if not _has_levels(histories, target, options):
        return target
    column = Target(target.item, ">=").columns(histories.columns, options.attr)[0]
    levels = np.unique(histories.column(column).high).tolist()
    if levels in ([], [0]):
        return Target(target.item, ">=", 1.0)
    return Target(target.item, ">=", levels[-1] if len(levels) <= 2 else levels[0])


def is_evidence(column: Column, options: HistoryOptions) -> bool:
    """Whether an antecedent may speak of this column."""
    return bool(column.item) and not options.reveals_target(column.item)


def find_hidden_items(histories: Histories, options: HistoryOptions) -> set[str]:
    """The items that reveal a target, and so stay out of every antecedent."""
    return {item for target in options.target for item in target.revealing(histories.items)}


def has_evidence(histories: Histories, options: HistoryOptions) -> Flags:
    """The histories that hold more than targets, and are not idle: only these can fire a rule."""
    return find_readings(histories, options) & ~find_idle(histories)


def find_readings(histories: Histories, options: HistoryOptions) -> Flags:
    usable = [is_evidence(column, options) for column in histories.columns]
    found = np.zeros(len(histories), np.bool_)
    found[histories.cells.rows[np.repeat(np.array(usable, bool), np.diff(histories.starts))]] = True
    return found


def list_read(histories: Histories, options: HistoryOptions) -> set[str]:
    """The entities that have readings, if only idle ones."""
    is_reading = has_evidence(histories, options) | find_idle(histories)
    is_reading &= ~find_holding_any(histories, options)
    return set(histories.keys.take(np.flatnonzero(is_reading)).entities)


def why_unseen(histories: Histories, target: Target, options: HistoryOptions) -> str | None:
    """Explain a target that no history meets, and suggest the fix."""
    is_prevented = read_verdicts(histories, target, options) >= Verdict.REAL_FAULT
    if (find_holding(histories, target, options) | is_prevented).any():
        return None
    unseen = f"the target {str(target)!r} has never been seen"
    if columns := target.columns(histories.columns, options.attr):
        cells = histories.column(columns[0])
        if len(cells.rows):
            span = f"{number_text(cells.low.min())} to {number_text(cells.high.max())}"
            return f"{unseen}: its values run from {span}; choose a --target in that range"
    if attrs := [c.attr for c in histories.items.get(target.item, []) if c.attr]:
        return f"{unseen}: choose its attribute with --attr, from {', '.join(attrs)}"
    return unseen + (suggestion(target.item, histories.items) or "; check the spelling of --target")


def describe_unknown(outline: Labelled, target: Target, unknown: int, total: int) -> str:
    why = "whose outcome is not known"
    if find_idle(outline.histories).any():
        why = f"in which the machine was down, stopped or excluded, or {why}"
    elif not outline.options.horizon:
        why += "; --unlabelled healthy would count them"
    return f"{target}: left out {unknown:,} of {total:,} histories, {why}"


def why_not_rare(histories: Histories, outcomes: Outcomes, options: HistoryOptions) -> str | None:
    """Explain a target that most histories meet, and suggest the fix."""
    target = outcomes.target
    share = outcomes.count(outcomes.positive) / max(outcomes.count(outcomes.known), 1)
    if share <= 0.5:
        return None
    fix = "choose a --target that marks only failures, as in 'ITEM>=v' or 'FIELD=text'"
    columns = target.columns(histories.columns, options.attr)
    if options.horizon:
        fix = f"shorten --horizon, or {fix}"
    elif columns and columns[0].attr:
        values = histories.column(columns[0]).high
        level = np.quantile(values, 0.99, method="higher")
        if (values >= level).mean() < 0.5:
            fix = f"try a rarer level, such as --target '{target.item}>={number_text(level)}'"
    return f"the target {target} is not rare: it holds for {share:.0%} of the histories; {fix}"


def find_holding(histories: Histories, target: Target, options: HistoryOptions) -> Flags:
    """The histories that hold the target themselves, whatever the horizon."""
    holds = np.zeros(len(histories), np.bool_)
    for column in target.columns(histories.columns, options.attr):
        rows, low, high = histories.column(column)
        holds[rows[target.met(column, low, high)]] = True
        if target.op == "=":
            holds[histories.column(column._replace(equals=target.value)).rows] = True
    return holds


def find_holding_any(histories: Histories, options: HistoryOptions) -> Flags:
    holds = np.zeros(len(histories), np.bool_)
    for target in options.target:
        holds |= find_holding(histories, target, options)
    return holds


def count_votes(histories: Histories, target: Target, holds: Flags) -> int:
    """How many more histories say "healthy" outright than hold the target."""
    return int((_find_labelled(histories, target) & ~holds).sum() - holds.sum())


def _find_labelled(histories: Histories, target: Target) -> Flags:
    labelled = np.zeros(len(histories), np.bool_)
    for item in target.revealing(column.item for column in histories.columns):
        labelled[histories.rows_with(item)] = True
    return labelled


def _find_known(histories: Histories, target: Target, votes: int, options: HistoryOptions) -> Flags:
    labelled = _find_labelled(histories, target)
    # Where readings mostly say "healthy" outright, one that says nothing has no label yet.
    says_healthy = votes > 0
    ends = (histories.keys.position >= 0) | ~np.isnan(histories.keys.time)
    if options.unlabelled != "unknown":
        labelled |= ~(ends & says_healthy & (options.unlabelled == "auto"))
    return labelled


def find_occurrences(
    histories: Histories, target: Target, holds: Flags, options: HistoryOptions
) -> tuple[Ints, Floats]:
    """The history and the time of each failure's onset, by entity and then by time."""
    keys = histories.keys
    if options.window and options.horizon:
        rows, time, _ = histories.column(target_times(target))
    else:
        rows = np.flatnonzero(holds & ~np.isnan(keys.time))
        time = keys.time[rows]
    order = np.lexsort((time, keys.entity[rows]))
    order = order[read_verdicts(histories, target, options)[rows[order]] != Verdict.GOES_ON]
    return rows[order], time[order]


def next_occurrence(occurrences: tuple[Ints, Floats], entity: Ints, time: Floats) -> Ints:
    """For each entity and time, its first occurrence at or after that time; -1 if none."""
    found = np.searchsorted(pair_up(*occurrences), pair_up(entity, time))
    is_same_entity = np.append(occurrences[0], -1)[found] == entity
    return np.where(is_same_entity & ~np.isnan(time), found, -1)


def measure_time_left(keys: Keys, outcomes: Outcomes) -> tuple[Ints, Floats]:
    """For each history, its next failure and the time until that; or -1 and infinity."""
    failure = next_occurrence(outcomes.occurrences, keys.entity, keys.time)
    return failure, np.append(outcomes.occurrences[1], np.inf)[failure] - keys.time


def find_clocks(histories: Histories, options: HistoryOptions) -> Floats:
    """Each entity has its own clock, so one that falls silent is not taken to be healthy."""
    keys = histories.keys
    clocks = np.full(len(keys.entities), -np.inf)
    if options.window:
        rows, _, latest = histories.column(EVENT_TIMES)
        np.maximum.at(clocks, keys.entity[rows], latest)
    else:
        np.maximum.at(clocks, keys.entity, np.nan_to_num(keys.time, nan=-np.inf))
    return clocks


def _look_ahead(
    histories: Histories, target: Target, outlook: Outlook, verdicts: Ints, options: HistoryOptions
) -> Outcomes:
    keys, horizon, lead = histories.keys, options.horizon or 0, options.lead or 0
    occurrence = next_occurrence(outlook.occurrences, keys.entity, keys.time)
    following = np.append(outlook.occurrences[1], np.inf)[occurrence]
    reasons, is_ahead = read_note(histories, LEFT_OUT), following <= keys.time + horizon
    is_running = has_evidence(histories, options) & (reasons != Reason.LOG_ENTRY)
    is_answered = is_running & (verdicts >= Verdict.HEALTHY) & (verdicts != Verdict.AVERTED)
    too_late = is_running & (following < keys.time + lead) & ~is_answered
    is_cut = ((reasons == Reason.CUT_SHORT) | (verdicts == Verdict.AVERTED)) & ~is_ahead
    excused = (too_late | is_cut | (reasons == Reason.LOG_ENTRY)) & ~is_answered
    known = is_ahead | is_answered | (keys.time + horizon <= outlook.clocks[keys.entity])
    known &= is_running & ~excused
    positive = known & np.where(is_answered, verdicts >= Verdict.REAL_FAULT, is_ahead)

    failed, failed_at = outlook.occurrences
    near = np.flatnonzero(is_running & is_ahead)
    watched = np.sort(pair_up(keys.entity[near], keys.time[near]))
    last = np.append(watched, -1)[np.searchsorted(watched, pair_up(failed, failed_at), "right") - 1]
    is_observed = (last.real == failed) & (failed_at <= last.imag + horizon)
    prevented, prevented_at = find_prevented(histories, target, options)
    entity = np.append(failed[is_observed], prevented)
    time = np.append(failed_at[is_observed], prevented_at)
    order = sort_rows(entity, time)
    occurrences = entity[order], time[order]
    return Outcomes(
        target, positive, known, occurrences, None, excused, too_late, failed[~is_observed]
    )


def find_prevented(
    histories: Histories, target: Target, options: HistoryOptions
) -> tuple[Ints, Floats]:
    """The entity and the time of each failure that an alert has prevented, in no order."""
    rows = read_verdicts(histories, target, options) == Verdict.PREVENTED
    return histories.keys.entity[rows], histories.keys.time[rows] + (options.lead or 0)
