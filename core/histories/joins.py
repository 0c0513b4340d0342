"""Checks how well a log of failures has met the readings."""

from bisect import bisect
from collections import Counter
from collections.abc import Collection, Iterable
from difflib import get_close_matches

import msgspec
import numpy as np

from qarma.core.events.values import brief
from qarma.core.histories.outcomes import Labelled, find_holding, has_evidence, list_read

_MOST_NAMED = 20  # ids: a log may cover a whole company
_NEIGHBOURS = 500  # in the order of their names; comparing with a whole fleet would take long


class Join(msgspec.Struct, frozen=True):
    failures: int
    with_machine: int
    with_readings: int | None  # in the horizon before them; None if that was not checked
    unmatched: dict[str, str | None]  # the first ids without readings, each with the nearest id
    more_unmatched: int = 0

    def __str__(self) -> str:
        said = f"of {self.failures:,} logged failures, {self.with_machine:,} found a machine"
        if self.with_readings is not None:
            said += f", and {self.with_readings:,} found readings to go with them"
        if not self.unmatched:
            is_apart = self.with_readings is not None and 2 * self.with_readings < self.with_machine
            return said + "; check the files' periods, date orders and zones" * is_apart
        ids = [
            brief(name) + f" (nearest: {brief(near)})" * bool(near)
            for name, near in self.unmatched.items()
        ]
        ids += [f"{self.more_unmatched:,} more"] * bool(self.more_unmatched)
        return (
            f"{said}; no readings have the ids {', '.join(ids)}. To match one, pass --for-file "
            "'LOG: rename=OLD=NEW'"
        )


def check_join(parts: Iterable[Labelled], elsewhere: Collection[str] | None = None) -> Join:
    """The parts are screened, and hold whole entities.

    `elsewhere` names the entities of readings that were not read, if there are such.
    """
    read, observed, unobserved = set(elsewhere or ()), 0, Counter[str]()
    for part in parts:
        histories, options, keys = part.histories, part.options, part.histories.keys
        read |= list_read(histories, options)
        for outcomes in part.outcomes:
            if (lone := outcomes.unobserved) is None:
                holds = find_holding(histories, outcomes.target, options)
                is_lone = holds & ~has_evidence(histories, options)
                lone, observed = keys.entity[is_lone], observed + int(np.sum(holds & ~is_lone))
            else:
                observed += len(outcomes.occurrences[0])
            unobserved.update(keys.entities[code] for code in lone.tolist())
    unmatched = [name for name, _ in unobserved.most_common() if name not in read]
    failures, known = observed + unobserved.total(), sorted(read)
    return Join(
        failures,
        failures - sum(unobserved[name] for name in unmatched),
        observed if elsewhere is None else None,
        {name: _find_nearest(name, known) for name in unmatched[:_MOST_NAMED]},
        len(unmatched[_MOST_NAMED:]),
    )


def _find_nearest(name: str, known: list[str]) -> str | None:
    first = max(bisect(known, name) - _NEIGHBOURS, 0)
    near = {each.casefold(): each for each in known[first : first + 2 * _NEIGHBOURS]}
    return next((near[each] for each in get_close_matches(name.casefold(), near, 1, 0)), None)
