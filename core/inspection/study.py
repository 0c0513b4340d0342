"""Chooses the target and all that follows from it, once the entity and the time are known."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from zlib import crc32

import numpy as np

from qarma.core.alerts.warnings.timeline import Timeline
from qarma.core.base.arrays import Flags, pair_up
from qarma.core.base.errors import Notify
from qarma.core.events.fields import Role, Roles
from qarma.core.events.table_mapping import map_tables
from qarma.core.events.tables import Table, read_names
from qarma.core.events.values import fold
from qarma.core.files.added_fields import add_file_entity, mark_listed_failures
from qarma.core.files.joining import Link, Roll, plan_links, take_roll
from qarma.core.histories.grouping import group
from qarma.core.histories.joins import check_join
from qarma.core.histories.notes import find_idle
from qarma.core.histories.options import DataOptions
from qarma.core.histories.outcomes import Labelled, find_holding, find_holding_any, find_occurrences
from qarma.core.histories.run_to_failure import mark_failures
from qarma.core.histories.screening.screen import screen
from qarma.core.inspection import misleading, record, timing
from qarma.core.inspection.choices import Choice, apply_choices
from qarma.core.inspection.fields import Source
from qarma.core.inspection.large_files import Excerpts
from qarma.core.inspection.results import FailureCount
from qarma.core.inspection.targets import choose_failure_list, choose_target

_MOST_VALUES = 12_000_000  # beyond these, some of the entities stand for all
_LEAST_ENTITIES = 20  # fewer could not stand for all
_MOST_DOWN = 0.5  # of the histories: no plant is down for longer than it runs


class Study:
    """Each decision sees the histories as the earlier ones have left them."""

    def __init__(
        self,
        sources: list[Source],
        options: DataOptions,
        listed: str | None,
        notify: Notify,
        excerpts: Excerpts | None,
    ) -> None:
        self._excerpts, self._scale = excerpts, 1.0
        if excerpts:
            self._scale = sum(excerpts.rows.values()) / max(excerpts.kept, 1)
        self.renamed: dict[str, dict[str, str]] = {}  # by file
        self.failures: FailureCount | None = None
        self.sources, self.options, self.choices = sources, options, list[Choice]()
        self._listed, self._notify = listed, notify
        self._arranged: tuple[DataOptions, Timeline] | None = None

    def choose_all(self, progress: Callable[[float], None], chooses_test: bool) -> None:
        if not self.options.tag:  # whose fields are tags
            self._take(misleading.choose_ids(self.sources, self.options))
        tables = [add_file_entity(t, self.options) for s in self.sources for t in s.tables]
        tables = self._join(tables)
        self._take(record.ask_for_zone(tables, self.options))
        for choice in choose_failure_list(self.sources, self.options):
            self._take([choice])
            (self._listed,) = choice.list_names("failure_list")
            tables = [mark_listed_failures(table, self._listed) for table in tables]
        tables = _thin_out(tables, self.options, self._notify)
        self._events = map_tables(tables, self.options, self._notify, facts=self.options.fixed)
        timeline = self._arrange()
        progress(0.3)
        if not self.options.target:
            self._take(choose_target(timeline, self.sources))
        counters = misleading.choose_counters(timeline, self.options)
        if not self.options.target:
            self._take(counters)
            self._mend_readings()
            self._take(timing.choose_unusual(self._arrange(), 0, self.options, self._scale))
            return
        self._find_end(tables)
        progress(0.5)
        # Before the windows, so that no field which is dropped anyway calls for one.
        self._drop(self._arrange(), counters)
        self._mend_readings()
        self._take(timing.choose_window(self._arrange(), self.options))
        progress(0.7)
        self._choose_spans()
        self._drop(self._arrange(), [])
        timeline = self._arrange()
        onsets, observed = self._flag_onsets(timeline)
        elsewhere, keys = self._excerpts.entities if self._excerpts else None, timeline.keys
        if elsewhere is not None:  # their readings may be among those that were not read
            is_read = np.array([name in elsewhere for name in keys.entities], np.bool_)
            observed |= onsets & is_read[keys.entity]
        labelled = Labelled(timeline.histories, self.options)
        join = check_join([labelled], elsewhere) if len(self.sources) > 1 else None
        counts = int(observed.sum()), int((onsets & ~observed).sum())
        self.failures = FailureCount(*counts, join, is_whole=not self._excerpts)
        failures = observed if self.options.horizon else timeline.find_onsets(observed)
        self._take(timing.choose_unusual(timeline, counts[0], self.options, self._scale))
        if chooses_test and not (self.options.unusual and counts[0] < timing.LEAST_FAILURES):
            self._take([timing.choose_test(timeline, failures, self._scale)])
        self._take(timing.choose_deriving(timeline, failures, self.options, self._scale))

    def _join(self, tables: list[Table]) -> list[Table]:
        if len(tables) < 2:
            return tables
        roles = Roles(self.options)
        rolls = [take_roll(table, roles) for table in tables]
        if whole := self._excerpts:
            rolls = [
                Roll(r.head, whole.rows[r.head.source], whole.named[r.head.source] or r.entities)
                if r.head.source in whole.rows
                else r
                for r in rolls
            ]
        links = plan_links(rolls, self.options, self._notify)
        self.renamed = {source: link.entities for source, link in links.items() if link.entities}
        return [links.get(table.source, Link()).apply(table, roles) for table in tables]

    def _choose_spans(self) -> None:
        """Bursts hide how early a failure begins, so the horizon is chosen again without them."""
        timeline, before = self._arrange(), (list(self.choices), self.options)
        self._take(
            timing.choose_horizon(
                timeline, self._flag_failures(timeline), self.options, self._scale
            )
        )
        onsets = self._flag_onsets(timeline := self._arrange())[0]
        if merging := list(record.choose_merging(timeline, onsets, self.options)):
            self.choices, self.options = before
            self._take(merging)
            timeline = self._arrange()
            failures = self._flag_failures(timeline) & ~find_idle(timeline.histories)
            self._take(timing.choose_horizon(timeline, failures, self.options, self._scale))
        self._take(record.choose_lead(timeline, self.options))

    def _find_end(self, tables: list[Table]) -> None:
        """Until the target was known, that field looked like one more clock, and was dropped."""
        for choice in record.choose_failure_end(self.sources, self._listed, self.options):
            (name,), chosen = choice.list_names("failure_end"), _list_ignored(self.choices)
            kept = tuple(each for each in self.options.ignore if each != name or name not in chosen)
            options = replace(self.options, ignore=kept, failure_end=name)
            events = map_tables(tables, options, lambda _: None, facts=options.fixed)
            if (down := find_idle(screen(group(events, options), options)).mean()) > _MOST_DOWN:
                reason = (
                    f"{name} may be one, but by it the machines would be down in {down:.0%} of the "
                    "rows. Check its longest failures, which may never have been closed."
                )
                self._take([Choice({}, reason, "no --failure-end")])
            else:
                self.choices = [*without(self.choices, "ignore", [name]), choice]
                self.options, self._events = options, events

    def _mend_readings(self) -> None:
        timeline = self._arrange()
        self._take(record.choose_valid(timeline, self._flag_failures(timeline), self.options))
        self._take(record.choose_running(self._arrange(), self.options))
        self._take(record.choose_categories(self._arrange(), self.options))

    def _take(self, choices: Iterable[Choice]) -> None:
        new = list(choices)
        self.choices += new
        self.options = apply_choices(self.options, new)

    def _drop(self, timeline: Timeline, counters: list[Choice]) -> None:
        """A countdown is a counter too, but its being a leak is the better reason."""
        failures = self._flag_failures(timeline)
        self._take(misleading.choose_leaks(timeline, failures, self.sources, self.options))
        self._take(
            without(counters, "ignore", [*self.options.ignore, self.options.failure_end or ""])
        )

    def _arrange(self) -> Timeline:
        options, events = self.options, self._events
        if self._arranged and self._arranged[0] == options:
            return self._arranged[1]
        if options.fails_at_end:
            events = mark_failures(events, options.target[0], strict=True)
        dropped = set(map(fold, options.ignore))
        histories = group(events, options)
        kept = histories.select(lambda c: fold(c.item.partition("=")[0]) not in dropped)
        self._arranged = options, Timeline(screen(kept, options))
        return self._arranged[1]

    def _flag_failures(self, timeline: Timeline) -> Flags:
        return find_holding_any(timeline.histories, self.options)

    def _flag_onsets(self, timeline: Timeline) -> tuple[Flags, Flags]:
        """The first history of each failure; and those of the failures that a backtest counts."""
        histories, options, onsets, observed = timeline.histories, self.options, [], []
        for outcomes in Labelled(histories, options).outcomes:
            holds = find_holding(histories, outcomes.target, options)
            rows, times = find_occurrences(histories, outcomes.target, holds, options)
            counts = np.isin(
                pair_up(histories.keys.entity[rows], times), pair_up(*outcomes.occurrences)
            )
            onsets.append(rows if options.horizon else outcomes.positive)
            observed.append(rows[counts] if options.horizon else outcomes.positive)
        return timeline.flag_rows(*onsets), timeline.flag_rows(*observed)


def _thin_out(tables: list[Table], options: DataOptions, notify: Notify) -> list[Table]:
    """Keep whole entities, so that each still has all its readings and failures."""
    step = -(-sum(table.length * len(table.columns) for table in tables) // _MOST_VALUES)
    if step <= 1 or any(table.records is not None for table in tables):
        return tables
    named = [read_names(table, Roles(options), Role.ENTITY) for table in tables]
    if len({name for names, _ in named for name in names}) < _LEAST_ENTITIES * step:
        return tables
    notify(f"the files are large, so the counts in the reasons are of one entity in {step}")
    kept = (
        np.array([*(crc32(name.encode()) % step == 0 for name in names), False])[entity]
        for names, entity in named
    )
    return [table.take(np.flatnonzero(rows)) for table, rows in zip(tables, kept, strict=True)]


def _list_ignored(choices: list[Choice]) -> list[str]:
    return [name for choice in choices for name in choice.list_names("ignore")]


def without(choices: list[Choice], setting: str, dropped: Collection[str]) -> list[Choice]:
    """The choices for this setting lose these fields, and go if none is left."""
    kept = []
    for choice in choices:
        if not (names := choice.list_names(setting)):
            kept.append(choice)
        elif rest := [name for name in names if name not in dropped]:
            kept.append(Choice({setting: rest}, choice.reason))
    return kept
