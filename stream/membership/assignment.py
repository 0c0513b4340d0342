"""The shards that the consumer group has given to this worker."""

from qarma.stream.membership.lease import Lease


class Assignment:
    def __init__(self) -> None:
        self.numbers: frozenset[int] | None = None  # None before and during a rebalance
        self.generation = 0
        self.lease = Lease()

    def __contains__(self, number: int) -> bool:
        return number in (self.numbers or ())

    @property
    def is_settled(self) -> bool:
        return self.numbers is not None

    def accept(self, numbers: frozenset[int], generation: int) -> None:
        self.lease.forget_shards()
        self.numbers, self.generation = numbers, generation

    def give_up(self) -> None:
        """Take no more batches. The lease still lets the outboxes be emptied."""
        self.numbers = None
