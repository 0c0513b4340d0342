"""The limits of a search. Passing one ends it with advice, never with a partial result."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from qarma.core.base.errors import BudgetError
from qarma.core.mining.options import BudgetOptions

# A rule is held three times while the results of tasks are put in order and joined.
BYTES_PER_RULE = 120
# A search is given up once it has run this long and is on course for many times its budget.
_SECONDS_TO_JUDGE = 30
_HOPELESS = 20  # times the budget: tasks are uneven, so a forecast may be far off


def refuse_too_many_rules(options: BudgetOptions) -> BudgetError:
    return BudgetError(
        f"stopped: the search passed its budget of {options.max_rules:,} rules, so there is no "
        "result; raise --support or --confidence, use --keep widest, or raise --max-rules"
    )


def refuse_too_much_memory(
    options: BudgetOptions, advice: str = "raise --support, lower --levels or --max-items"
) -> BudgetError:
    return BudgetError(
        f"stopped: the search would pass its budget of {options.max_memory / 2**20:,.6g} MB of "
        f"memory, so there is no result; {advice}, or raise --max-memory"
    )


class Budget:
    def __init__(self, options: BudgetOptions) -> None:
        self.options = options
        self._started = time.monotonic()
        self._rules = 0
        self._reserved = 0

    @property
    def room_for_rules(self) -> int:
        fitting = (self.options.max_memory - self._reserved) // BYTES_PER_RULE
        return min(self.options.max_rules, fitting) - self._rules

    @contextmanager
    def paused(self) -> Iterator[None]:
        """For other work between two searches."""
        started = time.monotonic()
        yield
        self._started += time.monotonic() - started

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """The rules of a search that was given up are gone, and leave their room to the next."""
        rules = self._rules
        try:
            yield
        except BudgetError:
            self._rules, self._reserved = rules, 0
            raise

    def reserve(self, size: int) -> None:
        """Account for the bit vectors of the next problem."""
        self._reserved = size
        self.add_rules(0)

    def try_to_reserve(self, more: int) -> bool:
        """Account for further arrays, if there is room for them."""
        fits = self._reserved + more + self._rules * BYTES_PER_RULE <= self.options.max_memory
        if fits:
            self._reserved += more
        return fits

    def start_over(self) -> None:
        """Forget the rules and the arrays so far. The time goes on."""
        self._rules = self._reserved = 0

    def add_rules(self, count: int) -> None:
        self._rules += count
        if self._rules > self.options.max_rules:
            raise refuse_too_many_rules(self.options)
        if self._reserved + self._rules * BYTES_PER_RULE > self.options.max_memory:
            raise refuse_too_much_memory(self.options)

    def check_time(self, share_done: float) -> None:
        elapsed, limit = time.monotonic() - self._started, self.options.max_time
        hopeless = elapsed > _SECONDS_TO_JUDGE and 0 < share_done * limit * _HOPELESS < elapsed
        if elapsed > limit or hopeless:
            raise BudgetError(
                f"stopped: the search would pass its time budget of {limit}, so there is no "
                "result; raise --support, lower --levels, --max-items or --max-conditions, or "
                "raise --max-time"
            )
