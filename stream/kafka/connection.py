"""The arguments with which aiokafka's and kafka-python's clients reach the cluster."""

import asyncio
from functools import cache
from typing import Any

import aiokafka.abc
import kafka.net.sasl.oauth

from qarma.core.base.errors import InputError
from qarma.stream.background import in_thread
from qarma.stream.kafka.failures import FAILURES
from qarma.stream.kafka.oauth import Tokens
from qarma.stream.kafka.options import KafkaOptions

REQUEST_MS = 10_000

tokens_for = cache(Tokens)
_stopping: set[asyncio.Task[None]] = set()


def make_blocking_arguments(options: KafkaOptions) -> dict[str, object]:
    """For kafka-python. A token is fetched here, where a failure can still be explained."""
    arguments = options.client_arguments() | {"bootstrap_timeout_ms": 4000}
    if options.uses_oauth:
        tokens_for(options).current()
        arguments["sasl_oauth_token_provider"] = _BlockingProvider(options)
    return arguments


def make_async_arguments(options: KafkaOptions) -> dict[str, object]:
    """For aiokafka."""
    arguments = options.client_arguments() | {"request_timeout_ms": REQUEST_MS}
    if options.uses_oauth:
        arguments["sasl_oauth_token_provider"] = _AsyncProvider(options)
    return arguments


async def stop_client(client: Any, timeout: float = 1) -> None:
    """Stop an aiokafka client. If Kafka holds that up, it goes on in the background."""

    async def stop() -> None:
        try:
            await client.stop()
        except FAILURES:
            return

    _stopping.add(task := asyncio.create_task(stop()))
    task.add_done_callback(_stopping.discard)
    await asyncio.wait([task], timeout=timeout)


class _Provider:
    def __init__(self, options: KafkaOptions) -> None:
        self._options = options

    def extensions(self) -> dict[str, str]:
        return dict(pair.split("=", 1) for pair in self._options.oauth_extension)

    def _token(self) -> str:
        try:
            return tokens_for(self._options).current()
        except InputError as error:  # any other kind would end the client's own tasks
            raise ConnectionError(str(error)) from None


class _BlockingProvider(_Provider, kafka.net.sasl.oauth.AbstractTokenProvider):  # type: ignore[misc]
    def token(self) -> str:
        return self._token()


class _AsyncProvider(_Provider, aiokafka.abc.AbstractTokenProvider):  # type: ignore[misc]
    async def token(self) -> str:
        return await in_thread(self._token)
