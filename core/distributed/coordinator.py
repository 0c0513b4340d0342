"""The leader's side: it puts each question to all partitions at once."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, TypeVar

from qarma.core.base.cache import Cache
from qarma.core.distributed.partition import Partition
from qarma.core.distributed.questions import Answer, Measure, Question, SendAll
from qarma.core.histories.options import DataOptions
from qarma.core.histories.pieces.chunked import ChunkedHistories
from qarma.core.histories.pieces.outline import join_outlines
from qarma.core.histories.table import Histories

Result = TypeVar("Result")
Asker = Callable[[Question[Any]], Iterator[Any]]  # one partition, here or elsewhere

# A remine then stays under about a gigabyte, and still has more than the search's own sample.
_SAMPLE, _SAMPLE_CELLS, _LEAST_SAMPLE = 250_000, 6_000_000, 50_000


class Measures(NamedTuple):
    histories: int
    cells: int
    outline: Histories


class Coordinator:
    def __init__(self, partitions: Sequence[Asker], cache: Cache) -> None:
        self._partitions, self.cache = partitions, cache
        self._raw: Measures | None = None

    def ask(self, question: Question[Answer]) -> list[Answer]:
        return self.hear(question, lambda answer: answer)

    def hear(self, question: Question[Answer], handle: Callable[[Answer], Result]) -> list[Result]:
        """Handle each answer as it comes. The results are in the order of the partitions."""
        first, *others = (partial(_hear, ask, question, handle) for ask in self._partitions)
        with ThreadPoolExecutor(max(len(others), 1)) as pool:
            futures = list(map(pool.submit, others))
            results = first()  # on this thread, where its progress is followed
            return results + [result for future in futures for result in future.result()]

    def measure(self) -> Measures:
        """The raw histories, if asked before anything is derived."""
        self._raw = self._raw or self.measure_anew()
        return self._raw

    def measure_anew(self) -> Measures:
        sizes = self.ask(Measure())
        return Measures(
            sum(size.histories for size in sizes),
            sum(size.cells for size in sizes),
            join_outlines(size.outline.histories for size in sizes),
        )

    def fetch_all(self) -> Histories:
        return Histories.concat(parcel.histories for parcel in self.ask(SendAll()))


def _hear(
    ask: Asker, question: Question[Answer], handle: Callable[[Answer], Result]
) -> list[Result]:
    return list(map(handle, ask(question)))


def ask_here(partition: Partition) -> Asker:
    return lambda question: question.answer(partition)


@contextmanager
def open_coordinator(
    chunked: ChunkedHistories, options: DataOptions, threads: int
) -> Iterator[Coordinator]:
    """Of one partition, on this machine."""
    with Partition(chunked, options, threads) as partition:
        yield Coordinator([ask_here(partition)], chunked.cache)


def size_sample(asked: int | None, histories: int, cells: int) -> int:
    """The most histories to hold in memory. By default, fewer if each has very many values."""
    fitting = _SAMPLE_CELLS * histories // max(cells, 1)
    return asked or max(min(_SAMPLE, fitting), _LEAST_SAMPLE)
