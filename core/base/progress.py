"""How far long work has come. Each step says what share it takes, and need not know the whole.

A share is always of what is left, so the steps after one that was skipped stretch to fill its room.
Where nobody follows the progress, as on a thread of its own, all this does nothing.
"""

import queue
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import TypeVar

Progress = Callable[[float], None]  # hears the share of the work that is done
Given = TypeVar("Given")
Result = TypeVar("Result")


class _Stage:
    def __init__(self, report: Progress) -> None:
        self._report, self.done = report, 0.0

    def advance(self, done: float) -> None:
        """Reports even a standstill, since whoever hears it may want to stop the work."""
        self.done = min(max(done, self.done), 1.0)
        self._report(self.done)


_open_stages: ContextVar[list[_Stage] | None] = ContextVar("open_stages", default=None)


@contextmanager
def follow_progress(progress: Progress | None) -> Iterator[None]:
    """`progress` hears how far the block has come. Without it, the block is just further steps."""
    if progress is None:
        yield
        return
    token = _open_stages.set([whole := _Stage(progress)])
    try:
        yield
    finally:
        _open_stages.reset(token)
    whole.advance(1.0)


@contextmanager
def stage(share: float) -> Iterator[Progress]:
    """The block takes this share of what is left of the stage around it. It may report its own."""
    if not (share and (stages := _open_stages.get())):
        yield lambda _done: None
        return
    outer, depth = stages[-1], len(stages)
    start, size = outer.done, share * (1 - outer.done)
    stages.append(own := _Stage(lambda done: outer.advance(start + done * size)))
    try:
        yield own.advance
    finally:
        del stages[depth:]
    own.advance(1.0)


def in_stages(items: Collection[Given], share: float = 1.0) -> Iterator[Given]:
    """For a loop that takes this share of what is left. Each turn is an equal stage of it."""
    with stage(share):
        for number, item in enumerate(items):
            with stage(1 / (len(items) - number)):
                yield item


def map_stages(
    work: Callable[[Given], Result], given: Sequence[Given], threads: int, share: float = 1.0
) -> list[Result]:
    """`in_stages` on threads. The progress is still reported on this one.

    After an error or an interruption, the other threads stop when they next report.
    """
    if threads <= 1:
        return [work(each) for each in in_stages(given, share)]
    done, has_ended = [0.0] * len(given), threading.Event()
    news: queue.SimpleQueue[object] = queue.SimpleQueue()

    def run(number: int) -> Result:
        def note(own: float) -> None:
            if has_ended.is_set():
                raise CancelledError
            done[number] = own
            news.put(number)

        with follow_progress(note):
            return work(given[number])

    with stage(share) as report, ThreadPoolExecutor(threads) as pool:
        try:
            futures = [pool.submit(copy_context().run, run, n) for n in range(len(given))]
            results = []
            for future in futures:
                future.add_done_callback(news.put)
                while news.get() is not future:
                    report(sum(done) / len(done))
                results.append(future.result())
            return results
        finally:
            has_ended.set()
            pool.shutdown(cancel_futures=True)
