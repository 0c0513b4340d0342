"""Tells a failure that will pass from a refusal that will last, in the broker's own words.

aiokafka and kafka-python both give a broker's error its protocol number, as `errno`.
"""

import asyncio
import random

import aiokafka.errors
import kafka.errors

from qarma.core.base.errors import InputError, QarmaError

FAILURES = (aiokafka.errors.KafkaError, ConnectionError, TimeoutError)

_NEEDED_RIGHTS = "`qarma topics` lists the rights that a service needs"
_TOO_LARGE = "raise the topic's max.message.bytes to 1 MB"
# Each of these lasts until a person changes something. Every other error is tried again.
_ADVICE_BY_REFUSAL = {
    kafka.errors.MessageSizeTooLargeError: _TOO_LARGE,
    kafka.errors.RecordListTooLargeError: "raise the topic's segment.bytes",
    kafka.errors.InvalidRecordError: "see the topic's cleanup.policy",
    kafka.errors.InvalidTimestampError: "see this machine's clock",
    kafka.errors.TopicAuthorizationFailedError: _NEEDED_RIGHTS,
    kafka.errors.GroupAuthorizationFailedError: _NEEDED_RIGHTS,
    kafka.errors.ClusterAuthorizationFailedError: _NEEDED_RIGHTS,
    kafka.errors.InvalidSessionTimeoutError: "lower the broker's group.min.session.timeout.ms",
    kafka.errors.InconsistentGroupProtocolError: "give this service a --group of its own",
    kafka.errors.InvalidReplicationFactorError: "see --replication-factor",
    kafka.errors.InvalidGroupIdError: "",
    kafka.errors.InvalidTopicError: "",
    kafka.errors.InvalidPartitionsError: "",
    kafka.errors.InvalidRequiredAcksError: "",
    kafka.errors.InvalidConfigurationError: "",
    kafka.errors.InvalidRequestError: "",
    kafka.errors.PolicyViolationError: "",
    kafka.errors.UnsupportedVersionError: "",
    kafka.errors.UnsupportedForMessageFormatError: "",
}


class Unreachable(InputError):
    """Kafka cannot serve us just now. The service tries again; other commands give up."""


class Refused(QarmaError):
    """Kafka will refuse this request until a person changes something. The worker ends."""


def broker_error(code: int, message: str | None = None) -> Exception:
    """Make the error for a code in a broker's answer. aiokafka knows only the older codes."""
    error: Exception = kafka.errors.for_code(code)(*([message] if message else []))
    return error


def _look_up_type(error: BaseException) -> type[kafka.errors.BrokerResponseError] | None:
    kinds = (aiokafka.errors.BrokerResponseError, kafka.errors.BrokerResponseError)
    code = getattr(error, "errno", None) if isinstance(error, kinds) else None
    return None if code is None else kafka.errors.for_code(code)


def is_refusal(error: BaseException) -> bool:
    return _look_up_type(error) in _ADVICE_BY_REFUSAL


def is_silence(error: BaseException) -> bool:
    """Whether no broker answered at all."""
    silences = (
        OSError,
        aiokafka.errors.KafkaConnectionError,
        aiokafka.errors.NodeNotReadyError,
        aiokafka.errors.KafkaTimeoutError,
        aiokafka.errors.RequestTimedOutError,
    )
    return isinstance(error, silences)


def explain(error: BaseException) -> str:
    """Give the broker's name for an error, what it said of it, and what may mend it."""
    known = _look_up_type(error)
    if known is None:
        return str(error) or type(error).__name__
    has_message = isinstance(error, kafka.errors.KafkaError) and error.args
    message = str(error.args[0] if has_message else known.description).strip(" .")
    advice = _ADVICE_BY_REFUSAL.get(known)
    return f"{known.message} ({message})" + (f"; {advice}" if advice else "")


def raise_if_refusal(error: BaseException, request: str) -> None:
    if is_refusal(error):
        raise Refused(f"Kafka refused {request}: {explain(error)}") from None


class Backoff:
    """Pauses that double, with jitter so that workers do not all come back at once."""

    def __init__(self, first: float = 0.1, longest: float = 2.0) -> None:
        self._first, self._longest, self._next = first, longest, first

    def reset(self) -> None:
        self._next = self._first

    async def pause(self) -> None:
        seconds, self._next = self._next, min(2 * self._next, self._longest)
        await asyncio.sleep(seconds * random.uniform(0.75, 1))
