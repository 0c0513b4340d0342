"""The market simulator of the paper's section 3.2. docs/other-uses.md lists our choices."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints

_PARETO_SHAPE = 1.16  # the 80/20 rule
_PRICE_STEPS = np.array([0.8, 0.9, 1.0, 1.1, 1.2])  # of an item's list price
_RESERVATION = (0.7, 1.3)  # of an item's list price


@dataclass(frozen=True)
class Cycle:
    """One shopping trip: each user's wishes, in order, and that day's price of each item."""

    wishes: Ints
    prices: Floats


class Market:
    def __init__(
        self,
        seed: int = 0,
        users: int = 2000,
        items: int = 2000,
        elastic: float = 0.51,
        purchases: int = 10,
        wishes: int = 40,
    ) -> None:
        self._rng = rng = np.random.default_rng([seed, 2])
        self._purchases, self._wishes = purchases, wishes
        # The quantiles of a Pareto distribution, so that item 1 is the best seller.
        popularity = np.arange(1, items + 1) ** (-1 / _PARETO_SHAPE)
        self._popularity = popularity / popularity.sum()
        self._list_price = rng.integers(2, 21, items).astype(np.float64)
        self.is_elastic: Flags = rng.permutation(items) < round(elastic * items)
        willing = rng.uniform(*_RESERVATION, (users, items)) * self._list_price
        self.reservation: Floats = np.where(self.is_elastic, willing, np.inf)

    def next_cycle(self) -> Cycle:
        users, items = self.reservation.shape
        size = (users, self._wishes)
        wishes = self._rng.choice(items, size, p=self._popularity)
        return Cycle(wishes, (self._list_price * self._rng.choice(_PRICE_STEPS, items)).round(2))

    def bought(self, cycle: Cycle, offered: Floats) -> Flags:
        """Users go down their wishes, at the `offered` prices, until the basket is full."""
        willing = offered <= np.take_along_axis(self.reservation, cycle.wishes, axis=1)
        bought: Flags = willing & (np.cumsum(willing, axis=1) <= self._purchases)
        return bought

    def transactions(self, cycles: int = 10) -> Iterator[dict[str, str | float]]:
        for number in range(1, cycles + 1):
            cycle = self.next_cycle()
            users, wishes = np.nonzero(self.bought(cycle, cycle.prices[cycle.wishes]))
            prices = cycle.prices.tolist()
            items = cycle.wishes[users, wishes]
            for user, item in zip(users.tolist(), items.tolist(), strict=True):
                yield {
                    "entity": f"user-{user + 1}",
                    "time": number,
                    "item": f"item-{item + 1}",
                    "price": prices[item],
                }
