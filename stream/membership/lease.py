"""Says for which shards this worker may speak.

A worker that was frozen or cut off learns only later that its shards have moved. But the consumer
group moves them no sooner than a session after it last heard from the worker, so each answer that
names it a member is a lease for that long.
"""

import time
from typing import Any

from qarma.stream.kafka import aiokafka_internals
from qarma.stream.kafka.groups import SESSION_SECONDS

# Unlike the monotonic clock, this one goes on while the machine is suspended.
_CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)


def _now() -> float:
    return time.clock_gettime(_CLOCK)


class Lease:
    def __init__(self) -> None:
        self._shards: set[int] = set()  # found to be current since the last rebalance
        self._ends = 0.0

    @property
    def is_running(self) -> bool:
        return _now() < self._ends

    def covers(self, number: int) -> bool:
        return self.is_running and number in self._shards

    def confirm_shard(self, number: int) -> None:
        self._shards.add(number)

    def forget_shards(self) -> None:
        self._shards.clear()

    def follow(self, consumer: Any) -> None:
        """Renew the lease from a started aiokafka consumer's requests to its group."""

        def renew(asked: float) -> None:
            self._ends = asked + SESSION_SECONDS

        def renew_or_rejoin(asked: float) -> None:
            # A coordinator that is loading the group accepts any heartbeat, even a former
            # member's. So only joining again can bring back a lease that has lapsed.
            renew(asked) if self.is_running else aiokafka_internals.request_rejoin(consumer)

        aiokafka_internals.observe_membership(consumer, _now, renew, renew_or_rejoin)
