"""Maps on threads, for work that lets go of the GIL."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Given = TypeVar("Given")
Result = TypeVar("Result")


def map_ahead(
    work: Callable[[Given], Result], given: Iterable[Given], threads: int
) -> Iterator[Result]:
    """Yield in order. Unlike `Executor.map`, it holds only a few results at a time."""
    if threads <= 1:
        yield from map(work, given)
        return
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[Result]] = deque()
        for each in given:
            pending.append(pool.submit(work, each))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
