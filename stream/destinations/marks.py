"""What a destination has been told of the open alerts, and which warnings it has had."""

from collections.abc import Iterator, Mapping

# The mark of an open alert is the time at which it was told of, or one of these:
TOO_OLD, TOO_UNLIKELY = -1.0, -2.0
DUE = -3.0  # it was one of those, and is now on its way
WARNING = "!"  # starts the name of a warning's mark; no alert's id does


class Marks(Mapping[str, float]):
    """Gathers its changes, which are stored together with the position."""

    def __init__(self, stored: Mapping[str, float]) -> None:
        self._times = dict(stored)
        self.changes: dict[str, float | None] = {}

    def __getitem__(self, name: str) -> float:
        return self._times[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._times)

    def __len__(self) -> int:
        return len(self._times)

    def put(self, name: str, time: float) -> None:
        self._times[name] = self.changes[name] = time

    def drop(self, name: str) -> float | None:
        if name in self._times:
            self.changes[name] = None
        return self._times.pop(name, None)
