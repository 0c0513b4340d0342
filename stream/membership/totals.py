"""The service's counters, as Prometheus needs them: it takes any fall for a restart."""

from collections import Counter

from qarma.stream.membership.roster import Roster

_OF_A_SHARD = ("events", "rejected", "too_old")


class Totals:
    """Each shard and worker counts with the most that it has reported, even while it is unheard."""

    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        self._highest: dict[str, Counter[int | str]] = {
            n: Counter() for n in (*_OF_A_SHARD, "lost")
        }
        self._heard: set[int] = set()

    def count(self) -> dict[str, int | None]:
        """None until every shard has been heard of: a part would look like a fall too."""
        reports = self._roster.gather_reports()
        self._heard |= reports.keys()
        for name in _OF_A_SHARD:
            self._highest[name] |= Counter({n: getattr(own, name) for n, own in reports.items()})
        self._highest["lost"] |= Counter({b.worker: b.lost for b in self._roster.list_workers()})
        is_whole = len(self._heard) >= self._roster.shard_count > 0
        return {name: own.total() if is_whole else None for name, own in self._highest.items()}
