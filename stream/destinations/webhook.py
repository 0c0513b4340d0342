"""Posts each alert message as it is on Kafka, signed by the Standard Webhooks scheme."""

import base64
import hmac
import time
from collections.abc import Callable
from typing import Literal

import aiohttp
from yarl import URL

from qarma.core.base.errors import InputError
from qarma.stream.access import Address
from qarma.stream.destinations.parcels import (
    Fault,
    Parcel,
    Undelivered,
    describe_status,
    judge_status,
)

_TIMEOUT = aiohttp.ClientTimeout(total=30, connect=10)
_MOST_READ = 500  # bytes of an answer


class Webhook:
    takes: Literal["one", "batch", "summary"] = "one"

    def __init__(self, address: str, read_secret: Callable[[], str | None]) -> None:
        """The secret is read anew for each message, so that one in a file can be rotated."""
        try:
            # A signed address stops working if its query is spelt differently.
            self._url = URL(address, encoded=address.isascii()).with_fragment(None)
            host = Address(self._url.host or "", self._url.port or 0)
        except ValueError:
            raise InputError("its host or port is not valid") from None
        self._read_secret, self._may_use_proxy = read_secret, not host.is_loopback
        self._read_key()

    async def send(self, parcels: list[Parcel]) -> str:
        (parcel,) = parcels
        try:
            async with (
                aiohttp.ClientSession(timeout=_TIMEOUT, trust_env=self._may_use_proxy) as session,
                session.post(
                    self._url,
                    data=parcel.body,
                    headers=self._make_headers(parcel),
                    allow_redirects=False,
                ) as answer,
            ):
                said = await _read_start(answer)
        except InputError as error:
            raise Undelivered(Fault.BUSY, str(error)) from None
        except aiohttp.ClientSSLError:
            raise Undelivered(Fault.BUSY, "TLS failed; is its certificate trusted?") from None
        except (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError):
            raise Undelivered(Fault.BUSY, "no connection") from None
        except (aiohttp.ClientError, TimeoutError, ValueError):
            raise Undelivered(Fault.TROUBLE, "no answer") from None
        if not 200 <= answer.status < 300:
            raise judge_status(answer.status, answer.headers.get("Retry-After"), said)
        return f"{describe_status(answer.status)} {said}".strip()

    def _make_headers(self, parcel: Parcel) -> dict[str, str]:
        name = f"{parcel.mark}-{parcel.kind}" + f"-{parcel.number}" * (parcel.kind == "reminder")
        now = str(int(time.time()))
        headers = {"Content-Type": "application/json", "webhook-id": name, "webhook-timestamp": now}
        if key := self._read_key():
            signature = hmac.digest(key, f"{name}.{now}.".encode() + parcel.body, "sha256")
            headers["webhook-signature"] = f"v1,{base64.b64encode(signature).decode()}"
        return headers

    def _read_key(self) -> bytes | None:
        if not (secret := self._read_secret()):
            return None
        encoded = secret.removeprefix("whsec_").rstrip("=")
        try:
            if key := base64.b64decode(encoded + "=" * (-len(encoded) % 4), validate=True):
                return key
        except ValueError:
            pass
        raise InputError(
            "its secret must be in base64, with or without whsec_ before it; "
            "`openssl rand -base64 32` makes one"
        )


async def _read_start(answer: aiohttp.ClientResponse) -> str:
    """The status has said whether the message was taken, so a body that breaks off is no fault."""
    try:
        return (await answer.content.read(_MOST_READ)).decode(errors="replace")
    except (aiohttp.ClientError, TimeoutError):
        return ""
