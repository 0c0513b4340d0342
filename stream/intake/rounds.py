"""How long intake gathers a trickle of events before it passes them on.

A batch costs about as much as a hundred events, and each shard gets its own. So short rounds give
early alerts only as long as the worker keeps up with them. What it can afford depends on its
processor, its shards and its rules, so the length follows from what the last rounds have cost.
"""

import asyncio
import time

_LENGTH_PER_WORK = 1.6  # the time that is left over makes up for a pause
_LONGEST_SECONDS = 0.04  # longer rounds would save little more
_NEWEST_SHARE = 0.1  # of the usual work: one costly round must not hold the next ones up
_ANSWER_SECONDS = 0.001  # for several brokers, so that their events share a round


class Rounds:
    def __init__(self) -> None:
        self.next_fetch = 0.0  # on the monotonic clock
        self._worked, self._usual_length = time.thread_time(), 0.0

    def begin(self) -> None:
        """Call it when events have come, on the thread that does the worker's work."""
        before, self._worked = self._worked, time.thread_time()
        length = min(_LENGTH_PER_WORK * (self._worked - before), _LONGEST_SECONDS)
        self._usual_length += _NEWEST_SHARE * (length - self._usual_length)
        self.next_fetch = time.monotonic() + self._usual_length

    async def wait(self) -> None:
        await asyncio.sleep(self.next_fetch + _ANSWER_SECONDS - time.monotonic())
