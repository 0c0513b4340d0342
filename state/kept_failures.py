"""What learning needs beyond the retention: failures, what led up to them, and a healthy sample."""

from collections.abc import Callable

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints, renumber
from qarma.core.histories.derived.plan import measure_span
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.outcomes import (
    find_holding,
    find_occurrences,
    fix_alert_level,
    next_occurrence,
)
from qarma.core.histories.pieces.digests import digest_keys, digest_names
from qarma.core.histories.screening.corrections import AlertSpan
from qarma.core.histories.screening.periods import Periods, just_before
from qarma.core.histories.table import Histories

MOST_HEALTHY = 100_000  # histories in the whole service: well within what is learned in memory
_STRETCH = 4  # horizons or windows: trends need unbroken readings, so whole stretches are drawn
_DEPTHS = 40  # a sample of depth d has one stretch in 2**d


def find_failures(histories: Histories, options: HistoryOptions) -> tuple[Flags, Ints, Floats]:
    """The histories that hold any target; and the history and time of each timed failure."""
    holds, rows, times = np.zeros(len(histories), np.bool_), [np.zeros(0, np.int64)], [np.zeros(0)]
    for asked in options.target:
        target = fix_alert_level(histories, asked, options)
        holds |= (own := find_holding(histories, target, options))
        failing, at = find_occurrences(histories, target, own, options)
        rows.append(failing)
        times.append(at)
    return holds, np.concatenate(rows), np.concatenate(times)


class KeptFailures:
    """One shard's. `get_reach` says how far back the derived items in force read."""

    def __init__(
        self,
        options: HistoryOptions,
        most_healthy: int,
        get_reach: Callable[[], float],
        get_prevented: Callable[[], list[AlertSpan]] = list,
    ) -> None:
        self._get_prevented = get_prevented
        self._options, self._most_healthy, self._get_reach = options, most_healthy, get_reach
        spans = [measure_span(definition.expression) for definition in options.definitions]
        self._stretch = _STRETCH * max([options.horizon or 0, *spans])
        self._failures: dict[str, set[float]] = {}  # by entity
        self._sampled: dict[int, Ints] = {}  # by block: its healthy histories of each depth
        self._depth = 0

    def note_failures(self, histories: Histories) -> None:
        keys, (_, rows, times) = histories.keys, find_failures(histories, self._options)
        if self._options.horizon:
            for code, time in zip(keys.entity[rows].tolist(), times.tolist(), strict=True):
                self._failures.setdefault(keys.entities[code], set()).add(time)

    def forget_failures(self, dropped: Histories) -> None:
        keys, (_, rows, times) = dropped.keys, find_failures(dropped, self._options)
        for code, time in zip(keys.entity[rows].tolist(), times.tolist(), strict=True):
            self._failures.get(keys.entities[code], set()).discard(time)

    def choose(self, block: int, histories: Histories, among: Flags) -> Flags:
        """Those to keep of a block's old histories."""
        is_needed = find_failures(histories, self._options)[0] | self._find_leading_up(histories)
        depths = self._draw_depths(histories)
        is_sampled = among & ~is_needed & (depths >= self._depth)
        self._sampled[block] = np.bincount(depths[is_sampled], minlength=_DEPTHS + 1)
        if not is_sampled.any():
            del self._sampled[block]
        kept: Flags = (among & is_needed) | is_sampled
        return kept

    def thin(self) -> list[int]:
        """Halve the sample until it fits. Returns the blocks that must then be looked at again."""
        counts = sum(self._sampled.values(), np.zeros(_DEPTHS + 1, np.int64))
        while counts[self._depth :].sum() > self._most_healthy:
            self._depth += 1
        return [block for block, own in self._sampled.items() if own[: self._depth].any()]

    def _find_leading_up(self, histories: Histories) -> Flags:
        keys, horizon = histories.keys, self._options.horizon or 0
        failures = [
            (code, time)
            for code, name in enumerate(keys.entities)
            for time in sorted(self._failures.get(name, ()))
        ]
        entity, times = np.array(failures).reshape(-1, 2).T
        following = next_occurrence((entity.astype(np.int64), times), keys.entity, keys.time)
        span = horizon + max(horizon, self._get_reach())
        leads_up: Flags = np.append(times, np.inf)[following] <= keys.time + span
        codes, spans = dict[str, int](), self._get_prevented()
        entity = renumber((own.entity for own in spans), codes)
        opened = np.array([own.opened for own in spans])
        prevented = Periods.of(list(codes), entity, just_before(opened - span), opened + horizon)
        return leads_up | prevented.cover(keys)

    def _draw_depths(self, histories: Histories) -> Ints:
        """By the keys alone, so that a restart or a rebuild draws the same."""
        keys = histories.keys
        if self._stretch:
            keys = keys._replace(time=np.floor(keys.time / self._stretch) + 0.0)
        share = (digest_keys(keys, digest_names(keys.entities)) + 1.0) / 2.0**64
        depths: Ints = np.minimum(-np.log2(share), _DEPTHS).astype(np.int64)
        return depths
