"""The settings that say which histories a backtest tests on. No other command reads them."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import date
from typing import Any

from qarma.core.base.option_sets import OptionSet, choice_option, option, switch, whole

# Each way to choose the test, with the settings that go with it.
_WAYS = ({"split", "test_share"}, {"split_at"}, {"folds"}, {"test"})
_WALK = {"walk_forward", "remines"}  # these go with a split by time, and with no other way


def _parse_time(given: Any) -> str | float | date:
    """Only the data's `--date-order` can settle what the time is, so it is read later."""
    if isinstance(given, bool) or not isinstance(given, str | int | float | date):
        raise ValueError(f"must be a time such as 2026-03-01, not {given!r}")
    return given


def _parse_share(given: Any) -> float:
    try:
        share = float(str(given))
    except ValueError:
        share = 0
    if not 0 < share < 1:
        raise ValueError(f"must lie between 0 and 1, not {given!r}")
    return share


def _parse_folds(given: Any) -> int:
    try:
        folds = int(str(given))
    except ValueError:
        raise ValueError(f"must be a whole number, not {given!r}") from None
    if folds < 2:
        raise ValueError(f"must be at least 2, not {folds}")
    return folds


@dataclass(frozen=True, kw_only=True)
class SplitOptions(OptionSet):
    split: str | None = choice_option(
        "time|entity",
        "Test on the latest histories, or on whole entities. [default: time, if there are times]",
    )
    split_at: str | float | date | None = option(
        None, _parse_time, "TIME", "Learn on the histories before this time, and test on the rest."
    )
    test_share: float | None = option(
        None,
        _parse_share,
        "SHARE",
        "The share of the histories or entities to test on. [default: 0.3]",
    )
    folds: int | None = option(
        None,
        _parse_folds,
        "N",
        "Deal the entities into N groups, and test on each after learning on the others.",
    )
    walk_forward: bool = option(
        False,
        switch,
        "",
        "Replay a service's life: learn, fire until the next remine, revise, and go on.",
    )
    remines: int | None = option(
        None, whole(1), "N", "How often --walk-forward learns, at even steps of time. [default: 10]"
    )


def drop_replaced(weaker: dict[str, Any], stronger: Collection[str]) -> dict[str, Any]:
    """Where a stronger source chooses the test, forget the other ways that a weaker one names."""
    other_ways = [way for way in _WAYS if way.isdisjoint(stronger)]
    replaced = {name for way in other_ways for name in way if len(other_ways) < len(_WAYS)}
    if "walk_forward" in stronger:  # it starts at the beginning, unless the same source says when
        replaced = {name for way in _WAYS for name in way}
    elif not {"folds", "test", "split"}.isdisjoint(stronger):
        replaced |= _WALK
    return {name: value for name, value in weaker.items() if name not in replaced}
