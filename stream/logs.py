"""The service's log: a line for each thing that an operator would want to know."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

import orjson

from qarma.core.base.errors import InputError
from qarma.core.base.packing import NewerFormatError
from qarma.core.rules.conditions import printable

log = logging.getLogger("qarma")  # what any other logger says is dropped


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        when = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(record.created))
        level, message = record.levelname.lower(), printable(record.getMessage())
        trace = self.formatException(record.exc_info) if record.exc_info else None
        if self._as_json:
            line = {"time": when, "level": level, "message": message}
            return orjson.dumps(line | ({"traceback": trace} if trace else {})).decode()
        return f"{when} {level:7} {message}" + (f"\n{trace}" if trace else "")


@contextmanager
def passing_over(what: str) -> Iterator[None]:
    """Log what is damaged, and go on. What a newer release wrote still ends the worker."""
    try:
        yield
    except NewerFormatError:
        raise
    except InputError as error:
        log.error("passed over %s: %s", what, error)


def set_up_logging(log_format: str) -> logging.Logger:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(log_format == "json"))
    # The Kafka libraries log each of their retries; we say once that the broker has gone.
    handler.addFilter(lambda record: record.name == log.name)
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    log.setLevel(logging.INFO)
    logging.captureWarnings(True)
    return log
