"""Keeps track of what a worker is waiting for from Kafka, so that no wait is silent."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass
from typing import TypeVar

from qarma.core.base.errors import QarmaError
from qarma.stream.kafka.failures import FAILURES, Backoff, explain, is_silence, raise_if_refusal
from qarma.stream.logs import log

Result = TypeVar("Result")

# A change of leader, or a new connection, is over well before this.
_PATIENCE_SECONDS = 4


@dataclass(eq=False)
class Wait:
    request: str  # such as "a write to qarma.shards"
    cause: BaseException | None = None  # why the last try failed

    @property
    def is_unanswered(self) -> bool:
        return self.cause is None or is_silence(self.cause)


class Waits:
    def __init__(self, broker: str) -> None:
        self._broker = broker
        self._overdue: list[Wait] = []
        self._finding: str | None = "connecting to Kafka"

    @property
    def problem(self) -> str | None:
        """What keeps this worker from using Kafka, if anything does."""
        telling = sorted(self._overdue, key=lambda wait: wait.is_unanswered)[:1]
        return "; ".join(filter(None, [self._finding, *map(self._describe, telling)])) or None

    @property
    def is_unanswered(self) -> bool:
        return any(wait.is_unanswered for wait in self._overdue)

    def report(self, finding: str | None) -> None:
        """Say what is wrong with the cluster or its topics, or that nothing is any longer."""
        before, self._finding = self._finding, finding
        if finding and finding != before:
            log.warning("%s; trying again", finding)
        elif before:
            self._log_if_mended()

    @contextmanager
    def watch(self, request: str) -> Iterator[Wait]:
        """Make the request a problem for as long as it is overdue."""
        wait = Wait(request)
        timer = asyncio.get_running_loop().call_later(_PATIENCE_SECONDS, self._add_overdue, wait)
        try:
            yield wait
        finally:
            timer.cancel()
            if wait in self._overdue:
                self._overdue.remove(wait)
                self._log_if_mended()

    async def retry(self, request: str, attempt: Callable[[], Awaitable[Result]]) -> Result:
        """Try until Kafka answers. A refusal that waiting cannot mend is an error."""
        backoff = Backoff()
        with self.watch(request) as wait:
            while True:
                try:
                    return await attempt()
                except FAILURES as error:
                    raise_if_refusal(error, request)
                    wait.cause = error
                await backoff.pause()

    @asynccontextmanager
    async def limit(self, seconds: float, advice: str = "") -> AsyncIterator[None]:
        """For a caller that cannot wait for ever. The error says what held it up."""
        try:
            async with asyncio.timeout(seconds):
                yield
        except TimeoutError:
            raise QarmaError((self.problem or "Kafka did not answer in time") + advice) from None

    def _add_overdue(self, wait: Wait) -> None:
        if all(other.is_unanswered != wait.is_unanswered for other in self._overdue):
            log.warning("%s; trying again", self._describe(wait))
        self._overdue.append(wait)

    def _log_if_mended(self) -> None:
        if not self.problem:
            log.info("connected to Kafka at %s", self._broker)

    def _describe(self, wait: Wait) -> str:
        if wait.cause is None or wait.is_unanswered:
            return f"lost Kafka at {self._broker}: no answer to {wait.request}"
        return f"waiting for Kafka to allow {wait.request}: {explain(wait.cause)}"
