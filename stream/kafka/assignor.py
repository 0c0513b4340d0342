"""Spreads shards evenly over the workers, and moves as few of them as it can.

A shard that moves must be rebuilt, and its alerts wait meanwhile.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import msgspec
from aiokafka.coordinator.protocol import (
    ConsumerProtocolMemberAssignment,
    ConsumerProtocolMemberMetadata,
)


class Holding(msgspec.Struct):
    """What a worker tells its group as it joins."""

    generation: int = 0  # in which it last got shards; 0 after a restart
    shards: list[int] = []  # those in its data folder


def spread_shards(count: int, holdings: Mapping[str, Holding]) -> dict[str, list[int]]:
    """Where two workers have a shard, the one that got it later has the current copy."""
    free, spare = set(range(count)), count % len(holdings)
    spread: dict[str, list[int]] = {}
    for member in sorted(holdings, key=lambda name: (-holdings[name].generation, name)):
        kept = sorted(free.intersection(holdings[member].shards))
        quota = count // len(holdings)
        if spare and len(kept) > quota:
            quota, spare = quota + 1, spare - 1
        spread[member] = kept[:quota]
        free.difference_update(spread[member])
    for number in sorted(free):
        min(spread.values(), key=len).append(number)
    return spread


class StickyAssignor:
    """For aiokafka's `partition_assignment_strategy`, in a group that reads one topic."""

    # A broker refuses a member that shares no name with the others, as it would in an upgrade.
    name = "roundrobin"

    def __init__(self, topic: str, count: int, get_holding: Callable[[], Holding]) -> None:
        """`count` is given because metadata can lack the topic, and then all would be dropped."""
        self._topic, self._count, self._get_holding = topic, count, get_holding

    def metadata(self, topics: Iterable[str]) -> Any:
        holding = msgspec.json.encode(self._get_holding())
        return ConsumerProtocolMemberMetadata(0, list(topics), holding)

    def assign(
        self, _cluster: Any, members: Mapping[str, Any]
    ) -> dict[str, ConsumerProtocolMemberAssignment]:
        holdings = {member: _decode_holding(told.user_data) for member, told in members.items()}
        return {
            member: ConsumerProtocolMemberAssignment(0, [(self._topic, sorted(numbers))], b"")
            for member, numbers in spread_shards(self._count, holdings).items()
        }

    def on_assignment(self, _assignment: Any) -> None:
        """The worker hears of its shards from Faust."""


def _decode_holding(told: bytes | None) -> Holding:
    try:
        return msgspec.json.decode(told or b"{}", type=Holding)
    except msgspec.DecodeError:
        return Holding()
