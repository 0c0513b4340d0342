"""Settles the entity and the time: the two fields that sort the rows into even series."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qarma.core.base.arrays import Floats, Ints
from qarma.core.events.fields import Role
from qarma.core.events.recognition.names import OTHER_TIME, TARGET_NAME
from qarma.core.events.values import fold
from qarma.core.files.added_fields import ALL_FILES, FILE_NAME, NAME
from qarma.core.files.joining import loosen
from qarma.core.histories.options import DataOptions
from qarma.core.inspection.choices import Choice, list_in_words, name_others
from qarma.core.inspection.clocks import Clock, list_clocks, match_log_clock, match_readings_clock
from qarma.core.inspection.fields import Field, Source, rank_entities
from qarma.core.inspection.file_names import choose_namings
from qarma.core.inspection.own_settings import choose_date_orders, choose_for_files
from qarma.core.rules.wording import count_things

_ITEM = r"^(item|product|movie|film|article|sku|stock)\W?(id|code|no|name)?$"
_LENGTH_OF_TIME = r"duration|elapsed|dauer"
_CLASHES = "This is the %s in these files, though the others use its name for something else."
_LEAST_ROWS = 30  # fewer tell nothing, so names must do
# Each pair of an entity and a clock sorts the rows.
_MOST_TRIED, _MOST_CLOCKS, _MOST_SENSORS = 30, 4, 12
_MOST_ROWS = 300_000  # of the first; more only cost time
_EVEN = 0.25  # a step this near to the usual one counts as usual
_STEADY = 0.95  # of its steps, which a logger keeps even
_CONTINUES = 0.3  # the correlation of a sensor with its own last reading, in a series


class _Series(NamedTuple):
    """How well a grouping and a time sort the rows."""

    apart: float  # the share of rows that have their group and time to themselves
    even: float  # the share of a group's steps that have the usual length
    continuity: float  # the best correlation of a sensor with its last reading in the group


class _Layout(NamedTuple):
    score: float
    entity: Field | None
    clock: Clock | None


def choose_identity(sources: list[Source], options: DataOptions, *, is_whole: bool) -> list[Choice]:
    """The largest source holds the readings. The others are matched to it by their values."""
    if options.baskets:
        return []
    main = max(sources, key=lambda source: source.length)
    others = [source for source in sources if source is not main]
    if not options.tag and (item := _find_item(main)):
        return _choose_for_transactions(main, item, options, is_whole)
    layouts = _rank_layouts(main, others, options)
    _, entity, clock = layouts[0]
    clock = match_readings_clock(clock, others, options)
    rivals = [each for each in layouts if each.score > 0 and not _swaps(each, layouts[0])]
    by_file, names = ([], set()) if entity or options.tag else _name_by_files(main, others, clock)
    if not (entity or by_file or options.tag):
        ids = [field for field in main.list_data() if field.is_unique]
        entity = next((field for field in ids if not clock or field is not clock.field), None)
    names = entity.list_names() if entity else names
    entities, clocks, facts = [], [(main, clock)] if clock else [], []
    for source in others:
        named, own = _match_entity(source, entity, names), match_log_clock(source, clock, options)
        entities += [(source, named)] if named else []
        if clock and named and _holds_facts(source, named, own, clock):
            facts.append((source, named))
        elif own:
            clocks.append((source, own))
    paths, chosen = [p for s in sources for p in s.paths], [entity, clock and clock.field]
    chosen += [field for _, field in entities] + [own.field for _, own in clocks]
    timed = [(source, own.field) for source, own in clocks if source is not main]
    apart = {
        field: choose_for_files(source.paths, paths, {setting: field.name}, _CLASHES % setting)
        for setting, pairs in (("entity", entities), ("time", timed))
        for source, field in pairs
        if _clashes(field, source, sources, chosen)
    }
    matched = [field for _, field in entities if field not in apart]
    return [
        *_choose_entity(entity, by_file, matched, rivals, options, is_whole),
        *_choose_time([own for _, own in clocks if own.field not in apart], rivals, options),
        *apart.values(),
        *choose_date_orders(clocks, paths, options),
        *(choice for source, named in facts for choice in _choose_facts(source, named, options)),
    ]


def _clashes(
    field: Field, source: Source, sources: list[Source], chosen: list[Field | None]
) -> bool:
    """Whether naming a log's field for all files would give the wrong field a role somewhere."""
    if field.role not in (Role.DATA, Role.ENTITY, Role.TIME):
        return True
    alike = (f for other in sources if other is not source for f in other.fields)
    return any(fold(f.name) == fold(field.name) and f not in chosen for f in alike)


def _swaps(rival: _Layout, best: _Layout) -> bool:
    """In a full grid, the times group the rows as evenly as the entities do."""
    return bool(best.clock and rival.entity is best.clock.field)


def _rank_layouts(main: Source, others: list[Source], options: DataOptions) -> list[_Layout]:
    """The likeliest first."""
    entities = _list_possible_entities(main, options)
    sensors = _sample_sensors(main)
    clocks = list_clocks(main, main.tables[0].adapt(options).date_order)
    clocks.sort(key=lambda clock: (not clock.is_certain, not clock.is_named, -clock.field.distinct))
    # The rows of a long form share their times, as its tags tell them apart.
    is_judged = main.length >= _LEAST_ROWS and not options.tag
    hints = {field: _weigh_hints(field, others) for field in entities}
    is_given = main.find(Role.ENTITY) is not None
    layouts = [] if is_given else [_Layout(0, None, None)]
    layouts += [_Layout(hint, field, None) for field, hint in hints.items() if hint >= 1]
    for clock in clocks[:_MOST_CLOCKS]:
        own = [sensor for field, sensor in sensors.items() if field is not clock.field]
        alone = _measure_series(np.zeros(main.length, int), clock.times, own)
        if not is_given and (worth := _weigh_clock(clock, alone, is_judged)) > 0:
            layouts.append(_Layout(worth, None, clock))
        for field in (field for field in entities if field is not clock.field):
            own = [sensor for f, sensor in sensors.items() if f not in (clock.field, field)]
            series = _measure_series(field.list_codes(), clock.times, own)
            gain = _weigh_grouping(series, alone) if is_judged else 0
            worth = _weigh_clock(clock, series, is_judged)
            if worth > 0 and hints[field] + gain >= 1:
                layouts.append(_Layout(worth + hints[field] + gain, field, clock))
    return sorted(layouts, key=lambda layout: -layout.score)


def _list_possible_entities(main: Source, options: DataOptions) -> list[Field]:
    if given := main.find(Role.ENTITY):
        return [given]
    if options.tag:
        return []  # its fields are tags, and the entity was settled with its shape
    named = rank_entities(main.list_data())
    repeated = [
        field
        for field in main.list_data()
        if field.is_whole and field.kind != "time" and not field.is_named(TARGET_NAME)
        if not field.is_named(_LENGTH_OF_TIME)
        if 2 <= field.distinct <= field.filled / 3 and field.filled >= 0.7 * main.length
    ]
    repeated.sort(key=lambda field: (not field.is_named_as_id, field.kind != "text"))
    return list(dict.fromkeys([*named, *repeated]))[:_MOST_TRIED]


def _sample_sensors(main: Source) -> dict[Field, Floats]:
    """Their ranks, which no outlier sways."""
    sensors = [f for f in main.list_data() if f.kind == "number" and f.distinct >= 8]
    sensors = [f for f in sensors if (np.diff(f.numbers) >= 0).mean() < 0.9 and not f.is_unique]
    ranks = {field: field.list_codes()[:_MOST_ROWS] for field in sensors[:_MOST_SENSORS]}
    return {field: np.where(rank < 0, np.nan, rank) for field, rank in ranks.items()}


def _measure_series(group: Ints, times: Floats, sensors: list[Floats]) -> _Series:
    rows = np.flatnonzero(((group >= 0) & ~np.isnan(times))[:_MOST_ROWS])
    rows = rows[np.lexsort((times[rows], group[rows]))]
    follows = np.diff(group[rows]) == 0
    steps = np.diff(times[rows])[follows]
    if not (steps > 0).any():
        return _Series(1 - len(steps) / max(len(rows), 1), 0, 0)
    usual = np.median(steps[steps > 0])
    before, after = rows[:-1][follows], rows[1:][follows]
    return _Series(
        apart=1 - (steps == 0).sum() / len(rows),
        even=(np.abs(steps - usual) <= _EVEN * usual).mean(),
        continuity=max((_correlate(each[before], each[after]) for each in sensors), default=0),
    )


def _correlate(first: Floats, second: Floats) -> float:
    both = ~np.isnan(first + second)
    if both.sum() < _LEAST_ROWS or not (np.ptp(first[both]) and np.ptp(second[both])):
        return 0
    return float(np.corrcoef(first[both], second[both])[0, 1])


def _weigh_hints(field: Field, others: list[Source]) -> float:
    """From 1 on, the hints alone make it the entity."""
    if field.role is Role.ENTITY:
        return 1
    is_shared = any(field.name == other.name for source in others for other in source.fields)
    hints = field.is_named_as_entity + 0.5 * field.is_named_as_id + 0.5 * is_shared
    hints += 0.2 * (field.kind == "text") + 0.05 * (field.distinct > 1)
    return hints - 0.1 * field.is_named("host") * (hints > 1.1)


def _weigh_grouping(series: _Series, alone: _Series) -> float:
    """What the rows gain by being sorted into groups. Any sensor can tell equal times apart."""
    told_apart = max(series.apart - alone.apart, 0) * series.apart
    continuity = max(series.continuity - max(alone.continuity, 0), 0)
    evenness = max(series.even - alone.even, 0)
    return 3 * (told_apart * max(series.even, series.continuity) + continuity) + 2 * evenness


def _weigh_clock(clock: Clock, series: _Series, is_judged: bool) -> float:
    """Above 0 if it can be the time."""
    if not is_judged:
        return 2 if clock.is_certain else 0.5 * clock.is_named
    if clock.is_certain:
        filled = clock.field.filled / clock.field.length
        if filled < 0.5 and clock.field.role is not Role.TIME:
            return 0
        return 1 + filled + series.apart + series.even / 2 - clock.field.is_named(OTHER_TIME) / 2
    is_series = series.apart >= 0.98 and series.even >= (0.5 if clock.is_named else 0.9)
    return (0.5 + clock.is_named + series.even / 2) * is_series


def _name_by_files(
    main: Source, others: list[Source], clock: Clock | None
) -> tuple[list[str], set[str]]:
    """The values for `--entity`, and the names that they give to the readings."""
    is_one = _is_one_machine(main, clock, has_log=bool(others))
    if is_one is None or not (found := choose_namings(main, others)):
        return [ALL_FILES] * bool(is_one), set()
    naming, needed = found
    if is_one:  # only a log of several machines needs to know which one this is
        named = [_match_entity(source, None, naming.names) for source in others]
        if len(naming.names) > 1 or not any(field and field.distinct > 1 for field in named):
            return [ALL_FILES], set()
        needed = []
    # The first that fits a file names it, so the strictest go first.
    values = dict.fromkeys(each.entity for each in [naming, *needed])
    return sorted(values, key=lambda value: (value == FILE_NAME, -len(value))), naming.names


def _is_one_machine(main: Source, clock: Clock | None, *, has_log: bool) -> bool | None:
    """Readings that continue each other are a machine's, even if no field names it.

    True if all files are one machine's, False if they are of several, and None for neither.
    """
    if not clock or main.length < _LEAST_ROWS or any(t.records and t.used_up for t in main.tables):
        return None
    sensors = [sensor for f, sensor in _sample_sensors(main).items() if f is not clock.field]
    file = np.repeat(np.arange(len(main.tables)), [table.length for table in main.tables])
    together, by_file = (_measure_series(group, clock.times, sensors) for group in (file * 0, file))
    is_logged = (
        has_log and clock.is_certain and by_file.even >= _STEADY and by_file.apart >= _STEADY
    )
    if by_file.apart < 0.9 or (by_file.continuity < _CONTINUES and not (is_logged and sensors)):
        return None
    order = np.argsort(clock.times, kind="stable")
    take_turns = np.count_nonzero(np.diff(file[order])) > 5 * len(main.tables)
    return not (take_turns or together.apart < 0.9)


def _match_entity(source: Source, entity: Field | None, names: set[str]) -> Field | None:
    if given := source.find(Role.ENTITY):
        return given
    loose = set(map(loosen, names))

    def weigh(field: Field) -> float:
        own = set(map(loosen, field.list_names()))
        known = len(own & loose)
        is_alike = entity is not None and field.name == entity.name
        hints = is_alike + field.is_named_as_entity / 2
        # A log may cover the whole plant, and the readings only a few of its machines.
        fits = known >= len(own) / 2 or (known >= len(loose) / 2 and bool(hints or field.texts))
        # One whose ids all differ is still the log's entity, and the check of the join shows that.
        is_stranger = entity is not None and field.is_named_as_entity
        return (
            (fits and known > 0) * (known / max(len(loose), 1) + hints) + is_alike + is_stranger / 9
        )

    possible = [f for f in source.list_unclaimed() if f.is_whole and f.kind != "time"]
    return max(filter(weigh, possible), key=weigh, default=None)


def _holds_facts(source: Source, entity: Field, own: Clock | None, main: Clock) -> bool:
    """A list of machines has a row for each, and perhaps the day on which it was installed."""
    if entity.distinct < source.length or (own and own.field.role is Role.TIME):
        return False
    return not own or (own.times > np.nanmin(main.times)).mean() < 0.5


def _choose_entity(
    entity: Field | None,
    by_file: list[str],
    matched: list[Field],
    rivals: list[_Layout],
    options: DataOptions,
    is_whole: bool,
) -> Iterator[Choice]:
    found = [field for field in (entity, *matched) if field]
    names = [field.name for field in found if field.role is Role.DATA]
    if names:  # once one is named, a field called `entity` no longer counts by itself
        names += [field.name for field in found if not options.entity]
    names = list(dict.fromkeys(names))
    others = dict.fromkeys(each.entity.name for each in rivals if each.entity not in (entity, None))
    if by_file:
        whose = "one machine's" if by_file == [ALL_FILES] else "in each file those of a machine"
        reason = f"No field names a machine, but the readings continue each other, and are {whose}."
        reason += f" Its name is the {NAME} in the file's name." * any(NAME in v for v in by_file)
        yield Choice({"entity": [*by_file, *names]}, f"{reason} If a field does, name that.")
    elif entity and names and entity.distinct > entity.filled / 2:
        reason = "It names the row, as no field sorts the rows into the readings of machines."
        yield Choice({"entity": names}, reason + name_others(others))
    elif entity and names:
        each = round(entity.filled / entity.distinct)
        reason = (
            f"It sorts the rows into {count_things(entity.distinct, 'entity', 'entities')}, with "
            f"about {count_things(each, 'row')} each."
        )
        reason = reason if is_whole else "It sorts the rows into the readings of machines."
        yield Choice({"entity": names}, reason + name_others(others))
    elif not (entity or options.entity or options.tag):
        reason = "No field sorts the rows into the readings of machines, so each row is its own."
        yield Choice({}, f"{reason} If one does, name it with --entity.", "no --entity")


def _choose_time(
    clocks: list[Clock], rivals: list[_Layout], options: DataOptions
) -> Iterator[Choice]:
    if not clocks:
        if not options.time:
            reason = "No field holds dates, or counts up evenly for each entity."
            yield Choice({}, f"{reason} If one is the time, name it with --time.", "no --time")
        return
    if any(clock.field.role is Role.DATA for clock in clocks):
        new = [c for c in clocks if c.field.role is Role.DATA or not options.time]
        names = list(dict.fromkeys(clock.field.name for clock in new))
        reason = "It holds the time of each row."
        if not clocks[0].is_certain:
            reason = "It counts up for each entity, as cycles do."
        if len(names) > 1:
            reason = "The files have different names for the time of their rows."
        others = dict.fromkeys(each.clock.field.name for each in rivals if each.clock)
        yield Choice({"time": names}, reason + name_others(n for n in others if n not in names))


def _choose_facts(source: Source, entity: Field, options: DataOptions) -> Iterator[Choice]:
    facts = [f for f in source.list_data() if f is not entity and f.kind != "time"]
    if names := [field.name for field in facts if field.name not in options.fixed]:
        reason = (
            f"{source.title} has one row for each entity, so {list_in_words(names)} hold at all "
            "times. Without this, they would never meet a reading."
        )
        yield Choice({"fixed": names}, reason)


def _find_item(main: Source) -> Field | None:
    named = [f for f in main.list_data() if f.is_whole and f.is_named(_ITEM)]
    # A machine's readings may well say which product it was making.
    if any(field.is_named(TARGET_NAME) for field in main.list_data()):
        named = []
    return main.find(Role.ITEM) or next((f for f in named if 2 * f.distinct < f.filled), None)


def _choose_for_transactions(
    main: Source, item: Field, options: DataOptions, is_whole: bool
) -> list[Choice]:
    """A buyer has many rows at one time, so the names have to decide."""
    clocks = [c for c in list_clocks(main, options.date_order) if c.is_certain or c.is_named][:1]
    rest = [f for f in main.list_data() if f is not item and f not in [c.field for c in clocks]]
    ids = [field for field in rest if field.is_id]
    possible = list(dict.fromkeys([*rank_entities(rest), *ids]))
    entity = main.find(Role.ENTITY) or next(iter(possible), None)
    rivals = [_Layout(1, field, None) for field in possible]
    choices = [*_choose_entity(entity, [], [], rivals, options, is_whole)]
    choices += _choose_time(clocks, [], options) if clocks else []
    choices += choose_date_orders([(main, clock) for clock in clocks], main.paths, options)
    if item.role is Role.DATA:
        reason = "Each row names one of many items, as the lines of an order do."
        choices.append(Choice({"item": [item.name]}, reason))
    if dropped := [field.name for field in ids if field is not entity]:
        choices.append(Choice({"ignore": dropped}, "An id says nothing of the item."))
    numbers = [f.name for f in rest if f.kind == "number" and f not in (entity, *ids)]
    if len(numbers) > 1 and not options.attr:
        reason = "Rules predict one attribute of an item, and this is the last."
        choices.append(Choice({"attr": numbers[-1]}, reason + name_others(numbers[:-1])))
    return choices
