"""Picks a caught failure, a missed one and a false alert from a test, for a reader to look at."""

from collections.abc import Iterable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from qarma.core.alerts.messages import Alert
from qarma.core.alerts.scoring.episodes import NO_ALERT, Episodes
from qarma.core.alerts.timelines import Span, Timeline, make_timeline
from qarma.core.base.bits import unpack
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.outcomes import Outcomes
from qarma.core.histories.table import Histories, Keys
from qarma.core.rules.firing import Matcher
from qarma.core.rules.rendered import RenderedRule

CAUGHT, MISSED, FALSE_ALERT = "caught", "missed", "false alert"
_HISTORIES_BEFORE, _HISTORIES_AFTER = 60, 20
_NEAREST_RULES = 2


class Example(NamedTuple):
    entity: str
    time: float  # of the failure, or at which the false alert opened
    span: Span | None  # a missed failure has no alert


def choose_examples(episodes: Episodes, keys: Keys, outcomes: Outcomes) -> dict[str, Example]:
    """One of each kind that the test has: the middle one, by its warning time or else its time."""
    found: dict[str, list[tuple[float, Example]]] = {CAUGHT: [], MISSED: [], FALSE_ALERT: []}
    for code, time, alert in zip(*outcomes.occurrences, episodes.caught_by, strict=True):
        span = None if alert == NO_ALERT else episodes.spans[alert]
        kind, rank = (CAUGHT, time - span.opened) if span else (MISSED, time)
        found[kind].append((rank, Example(keys.entities[code], float(time), span)))
    for span in compress(episodes.spans, episodes.is_false):
        found[FALSE_ALERT].append((span.opened, Example(span.alert.entity, span.opened, span)))
    return {
        kind: sorted(ranked, key=lambda pair: (pair[0], pair[1].entity))[len(ranked) // 2][1]
        for kind, ranked in found.items()
        if ranked
    }


def trace_example(
    example: Example,
    histories: Histories,
    options: HistoryOptions,
    target: str,
    rules: Sequence[RenderedRule],
    alerts: Iterable[Alert],
) -> Timeline:
    """The time around an example. `histories` are its entity's alone, with their derived items."""
    time = histories.keys.time
    ordered = np.sort(time[~np.isnan(time)])
    began = example.span.opened if example.span else example.time - (options.horizon or 0)
    first, last = np.searchsorted(ordered, [began, example.time]).tolist()
    start = ordered[max(first - _HISTORIES_BEFORE, 0)]
    end = ordered[min(last + _HISTORIES_AFTER, len(ordered) - 1)]
    if example.span:
        fired = {rule.id for rule in example.span.alert.rules}
        rules = [rule for rule in rules if rule.id in fired]
    else:
        rules = _find_nearest(rules, histories.take((time >= began) & (time <= example.time)))
    own = [alert for alert in alerts if alert.entity == example.entity]
    return make_timeline(
        histories.take((time >= start) & (time <= end)), options, [target], [rules], own
    )


def _find_nearest(rules: Sequence[RenderedRule], histories: Histories) -> list[RenderedRule]:
    """The rules of which some history met the greatest share of the conditions."""

    def measure_nearness(rule: RenderedRule) -> float:
        met = unpack(
            Matcher([c.condition for c in rule.antecedent]).bits(histories), len(histories)
        )
        return float(met.mean(axis=0).max(initial=0))

    return sorted(rules, key=measure_nearness, reverse=True)[:_NEAREST_RULES]
