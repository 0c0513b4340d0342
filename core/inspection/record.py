"""Chooses what says how to read a plant's record: ends, bursts, stops, bad readings and codes."""

from collections.abc import Iterator

import numpy as np

from qarma.core.alerts.discovery.pace import round_length
from qarma.core.alerts.warnings.stops import find_stop_sign
from qarma.core.alerts.warnings.timeline import Timeline, pair_neighbours
from qarma.core.base.arrays import Flags, Floats
from qarma.core.base.round_numbers import find_shortest
from qarma.core.events.fields import Role, Roles
from qarma.core.events.recognition.names import BOOKKEEPING, END, says
from qarma.core.events.tables import Table, explain_mixed_zones
from qarma.core.events.values import fold, number_text
from qarma.core.files.added_fields import is_listed
from qarma.core.histories.options import DataOptions
from qarma.core.histories.valid_ranges import ValidRange
from qarma.core.inspection.choices import Choice, list_in_words
from qarma.core.inspection.clocks import holds_timestamps, read_clock
from qarma.core.inspection.fields import Source
from qarma.core.inspection.timing import list_lengths
from qarma.core.rules.wording import count_things

_ALL_BUT = 0.9  # of a log's ends, which lie after their starts
_LEAD_SHARE = 1 / 8  # of the horizon: most of it is then left to learn from
# By chance, a twentieth of the failures follow another within a twentieth of the mean gap.
_BURST_GAP, _BURST_SHARE, _LEAST_IN_BURSTS = 0.05, 0.25, 5
_LEAST_LEVELS, _LEAST_REPEATS = 8, 3  # of a sensor's values; and of a sentinel
_APART = 5  # times the range of the other values, which no reading leaps
_SENTINEL_SHARE = 0.3  # a value that is commoner is a state
_MOST_SENTINELS = 3
_CODE = r"(^|[^a-z])(code|id|no|nr|mode|state|status|type|reason|alarm|event|error|step|recipe)$"
_MOST_CODES = 1000


def ask_for_zone(tables: list[Table], options: DataOptions) -> Iterator[Choice]:
    if explain_mixed_zones(tables, options):
        reason = (
            "Times with and without a zone meet here, and the data cannot tell which zone is "
            "meant. Add it, as in --timezone Europe/Berlin, or failures may lie hours off."
        )
        yield Choice({}, reason, "no --timezone")


def choose_failure_end(
    sources: list[Source], listed: str | None, options: DataOptions
) -> Iterator[Choice]:
    """A second time beside the target, which comes after the first. `listed` names a bare list."""
    roles, main = Roles(options), max(sources, key=lambda source: source.length)
    for source in () if options.failure_end else sources:
        labels = [field for field in source.fields if options.reveals_target(field.name)]
        start = next((f for f in source.fields if roles.of(f.name) is Role.TIME), None)
        is_list = listed is not None and is_listed(source.paths[0], listed)
        if not (start and (labels or is_list)):
            continue
        order = source.tables[0].adapt(options).date_order
        starts = read_clock(start, order).times
        others = [f for f in source.list_data() if f is not start and f not in labels]
        for field in sorted(others, key=lambda field: not field.is_named(END)):
            is_time = field.kind == "time" or holds_timestamps(field)
            is_named = field.is_named(END) and (is_time or field.kind == start.kind)
            if not (
                is_named or (is_time and source is not main and not field.is_named(BOOKKEEPING))
            ):
                continue
            lasted = read_clock(field, order).times - starts
            lasted = lasted[~np.isnan(lasted)]
            if len(lasted) and (lasted >= 0).mean() >= _ALL_BUT and np.median(lasted) > 0:
                reason = (
                    f"It lies after {start.name}, so it seems to say when each failure was over. "
                    "Until then a machine is down, and its readings are left out."
                )
                yield Choice({"failure_end": field.name}, reason)
                return


def choose_merging(timeline: Timeline, onsets: Flags, options: DataOptions) -> Iterator[Choice]:
    if options.merge_failures is not None or not options.horizon:
        return
    time, (before, after) = (
        timeline.keys.time,
        pair_neighbours(timeline.keys, np.flatnonzero(onsets)),
    )
    gaps = time[after] - time[before]
    watched = (time[timeline.after] - time[timeline.before]).sum()
    short = gaps[gaps <= _BURST_GAP * watched / max(onsets.sum(), 1)]
    if len(short) < max(_LEAST_IN_BURSTS, _BURST_SHARE * onsets.sum()):
        return
    # Now that the bursts are known, so is the gap between true failures.
    short = gaps[gaps <= _BURST_GAP * watched / (onsets.sum() - len(short))]
    lengths = list_lengths(timeline)
    length = next((own for own in lengths if own >= np.quantile(short, _ALL_BUT)), lengths[-1])
    reason = (
        f"Of {count_things(int(onsets.sum()), 'failure')}, {(gaps <= length).sum():,} follow "
        "another this closely. Such a burst is one failure, or each would seem to warn of the next."
    )
    yield Choice({"merge_failures": str(length)}, reason)


def choose_lead(timeline: Timeline, options: DataOptions) -> Iterator[Choice]:
    if options.horizon and options.lead is None:
        lead = round_length(_LEAD_SHARE * options.horizon, list_lengths(timeline))
        reason = (
            "A warning that comes later than this catches nothing. It is about an eighth of the "
            "horizon; make it the time that your team needs to act."
        )
        yield from [Choice({"lead": str(lead)}, reason)] * (lead < options.horizon)


def choose_running(timeline: Timeline, options: DataOptions) -> Iterator[Choice]:
    if timeline.step and not options.running and (sign := find_stop_sign(timeline, options)):
        reason = (
            f"By {sign.field}, the machines stand still in {sign.stopped.sum():,} readings. Those "
            "are left out, or rules would learn that a stopped machine has failed. If a start "
            "unsettles the sensors, add --settle."
        )
        yield Choice({"running": str(sign.running)}, reason)


def choose_valid(timeline: Timeline, failures: Flags, options: DataOptions) -> Iterator[Choice]:
    """A logger writes one far value for a failed read, again and again."""
    ranges, said, given = [], [], {fold(valid.field) for valid in options.valid}
    waits = timeline.measure_waits(failures) if timeline.step else np.where(failures, 0, np.inf)
    is_near = waits <= (options.horizon or 0)
    for field in timeline.fields:
        values = timeline.read_numbers(field)
        if values is None or fold(field) in given or options.reveals_target(field):
            continue
        is_bad = _find_sentinels(values)
        # One that comes only before failures is a sign, whatever it measures.
        if is_bad.any() and is_near[is_bad].mean() < _ALL_BUT:
            ranges.append(str(ValidRange(field, *_span_generously(values, is_bad))))
            marks = list_in_words(map(number_text, np.unique(values[is_bad])))
            said.append(f"{field} is {marks} in {count_things(int(is_bad.sum()), 'reading')}")
    if ranges:
        reason = (
            f"{list_in_words(said)}, far from all its other values, as for a failed read. Narrow "
            "the range to what the sensor can measure."
        )
        yield Choice({"valid": ranges}, reason)


def _find_sentinels(values: Floats) -> Flags:
    levels, uses = np.unique(values[~np.isnan(values)], return_counts=True)
    best = np.zeros(len(values), np.bool_)
    for low in range(_MOST_SENTINELS + 1):
        for high in range(_MOST_SENTINELS + 1 - low):
            is_far = np.ones(len(levels), np.bool_)
            is_far[low : max(len(levels) - high, 0)] = False
            far, rest = levels[is_far], levels[~is_far]
            if not len(far) or len(rest) < _LEAST_LEVELS or uses[~is_far].max() > uses.sum() / 2:
                continue
            gaps = np.maximum(rest[0] - far, far - rest[-1])
            is_apart = (gaps > _APART * np.ptp(rest)).all() and (gaps > np.abs(rest).max()).all()
            is_repeated = uses[is_far].min() >= _LEAST_REPEATS
            if is_apart and is_repeated and uses[is_far].sum() < _SENTINEL_SHARE * uses.sum():
                best = max(best, np.isin(values, far), key=np.count_nonzero)
    return best


def _span_generously(values: Floats, is_bad: Flags) -> tuple[float, float]:
    """A true fault may go far beyond all readings so far, so the range is wide."""
    low, high = np.nanmin(values[~is_bad]), np.nanmax(values[~is_bad])
    room = np.maximum(low - values[is_bad], values[is_bad] - high).min()
    ends = find_shortest(np.array([-low, high]) + room / 5, np.array([-low, high]) + room / 2)[0]
    return float(-ends[0]), float(ends[1])


def choose_categories(timeline: Timeline, options: DataOptions) -> Iterator[Choice]:
    """Only its name tells a code from a count."""
    codes = []
    for field in timeline.fields:
        is_named = says(_CODE, field) or says(r"(?-i:[a-z](Code|ID|Id))$|code$", field)
        if is_named and not options.reveals_target(field):
            values = timeline.read_numbers(field)
            levels = np.unique(np.zeros(0) if values is None else values[~np.isnan(values)])
            if 2 < len(levels) <= _MOST_CODES and (levels == np.floor(levels)).all():
                codes.append(field)
    if codes:
        reason = (
            "It has whole numbers, and is named as a code is. A range of codes means nothing, so "
            "rules name single ones."
        )
        yield Choice({"category": codes}, reason)
