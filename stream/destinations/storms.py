"""Decides when people are sent single messages, and when one summary."""

from collections import deque
from typing import Literal

_MOST_SINGLE, _WITHIN = 10, 300  # more messages than this in so many seconds are a storm
# Alerts of one moment come from several shards, so messages wait for a lull, though not for long.
_LULL, _LONGEST_WAIT = 1.5, 10
_LULL_IN_STORM, _LONGEST_IN_STORM = 5, 60


class Storms:
    def __init__(self) -> None:
        self._sent: deque[float] = deque(maxlen=_MOST_SINGLE)
        self._first = self._last = 0.0  # when those that wait came

    def note_news(self, now: float, were_waiting: int) -> None:
        self._first, self._last = self._first if were_waiting else now, now

    def note_sent(self, now: float) -> None:
        self._sent.append(now)

    def choose(self, now: float, waiting: int) -> Literal["wait", "single", "summary"]:
        lull, waited = now - self._last, now - self._first
        recent = sum(now - sent < _WITHIN for sent in self._sent)
        if recent + waiting <= _MOST_SINGLE:
            return "single" if lull >= _LULL or waited >= _LONGEST_WAIT else "wait"
        if recent == _MOST_SINGLE and now - self._sent[-1] < _LONGEST_IN_STORM:
            return "wait"
        if lull < _LULL_IN_STORM and waited < _LONGEST_IN_STORM:
            return "wait"
        return "summary" if waiting > 1 else "single"
