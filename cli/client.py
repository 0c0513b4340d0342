"""Asks a running service over HTTP."""

import functools
import json
import time
from contextlib import suppress
from http.client import HTTPConnection, HTTPException
from typing import Any, TypeVar
from urllib.parse import urlencode

import msgspec

from qarma.cli.flags import Command
from qarma.cli.settings import Settings, with_settings
from qarma.cli.terminal import Meter, progress_bar
from qarma.core.base.errors import InputError, QarmaError
from qarma.core.events.zones import find_zone, localize_text
from qarma.stream.answers.status import Error, Request, Status
from qarma.stream.settings import HttpOptions

# A service listens long before it has joined Kafka.
_SECONDS_TO_LISTEN, _SECONDS_TO_BE_READY = 15, 60

Answer = TypeVar("Answer")


class NoAnswer(InputError):
    """Nothing that speaks our API is listening."""


def read_answer(body: bytes | msgspec.Raw, kind: type[Answer]) -> Answer:
    """Fields that an older service lacks get their defaults, and a newer one's are passed over."""
    try:
        return msgspec.json.decode(body, type=kind)
    except msgspec.DecodeError as error:
        raise QarmaError(
            f"cannot read the service's answer ({error}); use the release of qarma that it runs"
        ) from None


class Client:
    def __init__(self, options: HttpOptions) -> None:
        self._address, token = options.http, options.token()
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}

    def fetch(
        self, path: str, method: str = "GET", sent: bytes | None = None, **query: Any
    ) -> bytes:
        connection = HTTPConnection(*self._address, timeout=60)
        given = {name: value for name, value in query.items() if value is not None}
        asked = urlencode(given, doseq=True)
        headers = self._headers | ({"Content-Type": "application/json"} if sent else {})
        try:
            connection.request(method, f"{path}?{asked}", sent, headers)
            response = connection.getresponse()
            body = response.read()
            problem = (
                msgspec.json.decode(body, type=Error).error if response.status >= 400 else None
            )
        except (OSError, HTTPException, ValueError, msgspec.DecodeError):
            raise NoAnswer(
                f"no qarma service answers at {self._address}; start `qarma serve`, or check --http"
            ) from None
        finally:
            connection.close()
        if response.status == 401:
            raise InputError("the service needs its token, in QARMA_TOKEN or --token-file")
        if problem:
            raise (InputError if response.status < 500 else QarmaError)(problem)
        return body

    def get(self, path: str, kind: type[Answer], **query: Any) -> Answer:
        return read_answer(self.fetch(path, **query), kind)

    def post(self, path: str, **body: Any) -> bytes:
        return self.fetch(path, "POST", json.dumps(body).encode())

    def localize(self, text: str) -> str:
        """Write its times in the service's zone."""
        if "Z" not in text:
            return text
        with suppress(QarmaError, KeyError):
            return localize_text(text, find_zone(self.get("/status", Status).timezone))
        return text

    def wait_for_start(self) -> None:
        """Give a service that was started just now the time to connect."""
        started = time.monotonic()
        with progress_bar("waiting for the service"):
            while (waited := time.monotonic() - started) < _SECONDS_TO_BE_READY:
                try:
                    if self.get("/status", Status).ready:
                        return
                except NoAnswer:
                    if waited > _SECONDS_TO_LISTEN:
                        raise
                time.sleep(0.2)

    def remine(self) -> int:
        return read_answer(self.fetch("/remine", "POST"), Request).request

    def wait_for_remine(self, request: int, meter: Meter) -> Status:
        """Returns the status once the request is answered."""
        while (status := self._wait_for_status(meter)).remine.answered < request:
            remine, meter.note = status.remine, ""
            if remine.state == "idle" and status.ready:
                with suppress(NoAnswer):
                    self.remine()  # Kafka has lost the request, and a later one answers it too
            elif remine.state == "publishing":
                meter(1)
            elif remine.progress:
                meter(remine.progress)
            elif remine.state == "waiting":
                meter.note = "the service is still reading events"
            elif remine.state == "mining" and not status.rules_version:
                meter.note = "a first remine may have to compile"
            time.sleep(0.2)
        if status.remine.error:
            raise QarmaError(f"the remine failed: {status.remine.error}")
        return status

    def _wait_for_status(self, meter: Meter) -> Status:
        """A worker that has died is often started again at once."""
        deadline = time.monotonic() + _SECONDS_TO_BE_READY
        while time.monotonic() < deadline:
            with suppress(NoAnswer):
                return self.get("/status", Status)
            meter.note = "the service does not answer, and may be restarting"
            time.sleep(0.2)
        raise QarmaError(
            f"the service at {self._address} stopped answering during the remine; it takes the "
            "request up when it is back, or another worker does"
        )


def with_client(command: Command) -> Command:
    """Give a command the flags of the service's address, and pass it a `Client` first."""

    @functools.wraps(command)
    def run(settings: Settings, **arguments: Any) -> None:
        command(Client(settings.get(HttpOptions)), **arguments)

    return with_settings(HttpOptions)(run)
