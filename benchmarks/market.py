"""The paper's table I: revenue with flat discounts, personal ones, and personal prices."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.common import run, show
from qarma.core import mine
from qarma.core.generators.market import Market

LEVELS = np.arange(1, 9) * 0.05
PAPER_FLAT = (-5.00, -8.49, -11.25, -14.64, -18.09, -22.44, -26.54, -30.53)
PAPER_PERSONAL = (5.12, 5.12, 5.12, 5.12, 5.12, 5.12, 5.19, 5.24)
SEEDS = range(5)


def estimated_reservations(market: Market) -> Any:
    """By user and item; infinite where no rule applies."""
    past = list(market.transactions())
    rules, by_user = mine(past, support=0.35, confidence=0.7), {}
    for event in past:
        by_user.setdefault(event["entity"], []).append(event)
    items = sorted({rule.consequent.item for rule in rules})
    estimates = np.full(market.reservation.shape, np.inf)
    for user, own in by_user.items():
        for estimate in rules.rerank(own, user, items):
            if estimate.rule:
                estimates[int(user.split("-")[1]) - 1, int(estimate.item.split("-")[1]) - 1] = (
                    estimate.value
                )
    return estimates


def changes(seed: int, wishes: int) -> Any:
    """Percent more revenue than without discounts, by level: flat, personal and rising."""
    market = Market(seed, wishes=wishes)
    estimates, base, revenue = estimated_reservations(market), 0.0, np.zeros((len(LEVELS), 3))
    for _ in range(100):
        cycle = market.next_cycle()
        listed, own = (
            cycle.prices[cycle.wishes],
            np.take_along_axis(estimates, cycle.wishes, axis=1),
        )
        base += listed[market.bought(cycle, listed)].sum()
        for number, level in enumerate(LEVELS):
            personal = np.where((own < listed) & (own >= listed * (1 - level) - 1e-9), own, listed)
            rising = np.where(np.isfinite(own) & (own > listed), own, personal)
            offers = (listed * (1 - level), personal, rising)
            revenue[number] += [offered[market.bought(cycle, offered)].sum() for offered in offers]
    return 100 * (revenue / base - 1)


def rows() -> Iterator[tuple[Any, ...]]:
    # With 40 wishes every basket is full; with 10, a discount can add a purchase.
    results = np.array([[changes(seed, wishes) for seed in SEEDS] for wishes in (40, 10)])
    for number, level in enumerate(LEVELS):
        cells = [f"{level:.0%}"]
        for kind, paper in enumerate((PAPER_FLAT, PAPER_PERSONAL, None)):
            cells += [
                f"{own.mean():+.1f} ± {own.std(ddof=1):.1f}" for own in results[:, :, number, kind]
            ]
            cells += [f"{paper[number]:+.1f}"] if paper else []
        yield tuple(cells)


if __name__ == "__main__":
    header = [
        "Discount",
        "Flat, 40 wishes",
        "10 wishes",
        "paper",
        "Personal, 40 wishes",
        "10 wishes",
        "paper",
        "Rising, 40 wishes",
        "10 wishes",
    ]
    run({"market": lambda: show("Change in revenue, in percent", header, rows())})
