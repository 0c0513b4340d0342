"""Reaches people by e-mail and chat, through Apprise.

Apprise says only whether it succeeded. Why it failed is taken from the answers that `requests`
gets and from its log, of which nothing but codes is kept: both may hold the address.
"""

import asyncio
import logging
import re
import threading
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

from qarma.core.base.errors import InputError
from qarma.stream.background import in_thread
from qarma.stream.destinations.markup import write_for_chat
from qarma.stream.destinations.parcels import (
    Fault,
    Parcel,
    Undelivered,
    describe_status,
    judge_status,
)
from qarma.stream.destinations.wording import Message, Writer

_SECONDS_TO_ANSWER, _SECONDS_IN_ALL = 60, 180
_FILLED = 0.9  # of the length that a service takes, since Apprise's escapes add to it
_SMTP_CODE = re.compile(r"(?:\(|refused: )([45]\d\d)(?:, | )b?['\"]")
_TOO_LARGE = 552
# These show a name as it is, or hand it to a program.
_VERBATIM = ("NotifyEmail", "NotifyJSON", "NotifyXML", "NotifyForm")
# Apprise sends these plain text, which they read as Markdown.
_READ_AS_MARKDOWN = ("NotifyMattermost", "NotifyDiscord", "NotifyGuilded", "NotifyZulip")


@dataclass
class _Heard:
    status: int = 0  # of the last HTTP answer, or the last that was no success
    retry_after: str | None = None
    smtp_code: int = 0
    reached_some: bool = False  # of several recipients


_listening = threading.local()


class People:
    takes: Literal["one", "batch", "summary"] = "summary"

    def __init__(self, address: str, writer: Writer) -> None:
        apprise = _load_apprise()
        asset = apprise.AppriseAsset(
            app_id="qarma",
            app_desc="qarma",
            app_url=writer.page_url,
            image_url_mask="",
            image_url_logo="",
        )
        self._plugin, self._writer = apprise.Apprise.instantiate(address, asset), writer
        if self._plugin is None:
            raise InputError(
                "Apprise cannot use it; see https://appriseit.com for its addresses, and "
                "percent-encode signs in a password, as %40 for @"
            )
        self._plugin.redirects = False
        # Apprise waits a few seconds, and a slower answer would make us send the message again.
        is_mail = type(self._plugin).__name__ == "NotifyEmail"  # which has one limit for all
        limit = "socket_connect_timeout" if is_mail else "socket_read_timeout"
        setattr(self._plugin, limit, max(getattr(self._plugin, limit), _SECONDS_TO_ANSWER))
        self.service = str(self._plugin.service_name)

    async def send(self, parcels: list[Parcel]) -> str:
        message = await in_thread(self._writer.write, parcels)
        try:
            return await self._send(message)
        except Undelivered as error:
            if len(parcels) == 1 or error.fault not in (Fault.MESSAGE, Fault.REFUSAL):
                raise
        # A filter may have taken the list for spam.
        return await self._send(message._replace(lines=message.lines[:1]))

    async def _send(self, message: Message) -> str:
        heard = _Heard()
        try:
            async with asyncio.timeout(_SECONDS_IN_ALL):
                is_sent = await in_thread(self._notify, message, heard)
        except TimeoutError:
            raise Undelivered(Fault.TROUBLE, "no answer") from None
        if not is_sent:
            raise _judge(heard)
        return describe_status(heard.status) if heard.status else "accepted"

    def _notify(self, message: Message, heard: _Heard) -> bool:
        _listening.heard, (title, body, form) = heard, self._format(message)
        while len(title + body) > _FILLED * self._plugin.body_maxlen and len(message.lines) > 1:
            message = message._replace(lines=message.lines[:-1])
            title, body, form = self._format(message)
        title = title.replace("=?", "= ?")  # or a mail program would decode what follows
        kind = "success" if message.is_calm else "warning"
        try:
            return bool(self._plugin.notify(body, title, notify_type=kind, body_format=form))
        except Exception:  # one of Apprise's many plugins must not end the service
            return False

    def _format(self, message: Message) -> tuple[str, str, str]:
        """Apprise itself escapes plain text for a service that takes HTML."""
        plugin = type(self._plugin).__name__
        is_markdown = self._plugin.resolve_format("text") == "markdown"
        if plugin in _VERBATIM and not is_markdown:
            return message.title, "\n".join([*message.lines, "", message.link]), "text"
        written = write_for_chat(message, is_markdown or plugin in _READ_AS_MARKDOWN, is_markdown)
        return *written, "markdown" if is_markdown else "text"


def _judge(heard: _Heard) -> Undelivered:
    if heard.reached_some:  # sending it again would repeat it for the others
        return Undelivered(Fault.PARTLY, "only some of its recipients took it")
    if code := heard.smtp_code:
        fault = Fault.BUSY if code < 500 else Fault.MESSAGE if code == _TOO_LARGE else Fault.REFUSAL
        return Undelivered(fault, f"the mail server answered {code}")
    if heard.status >= 300:
        return judge_status(heard.status, heard.retry_after)
    if heard.status:
        return Undelivered(Fault.REFUSAL, "the service answered with an error")
    return Undelivered(Fault.BUSY, "no connection, or no answer; check its address and port")


class _LogListener(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if heard := getattr(_listening, "heard", None):
            said = record.getMessage()
            if said.startswith(("Socket Exception", "SMTP")) and (code := _SMTP_CODE.search(said)):
                heard.smtp_code = int(code[1])
            heard.reached_some |= said.startswith(("Sent ", "SMTP recipient"))


@cache
def _load_apprise() -> Any:
    try:
        import apprise
        from requests.adapters import HTTPAdapter
    except ImportError:
        raise InputError('it needs the extra notify: pip install ".[notify]"') from None
    its_log = logging.getLogger("apprise")
    its_log.setLevel(logging.DEBUG)
    its_log.addHandler(_LogListener())
    its_log.propagate = False
    send = HTTPAdapter.send

    def send_and_listen(*arguments: Any, **more: Any) -> Any:
        answer = send(*arguments, **more)
        if (heard := getattr(_listening, "heard", None)) and heard.status < 300:
            heard.status, heard.retry_after = answer.status_code, answer.headers.get("Retry-After")
        return answer

    HTTPAdapter.send = send_and_listen  # type: ignore[method-assign]
    return apprise
