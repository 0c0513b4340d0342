"""Fetches and refreshes OAuth tokens for SASL OAUTHBEARER, by the client credentials grant."""

import base64
import math
import ssl
import threading
import time
import urllib.error
import urllib.request
from contextlib import suppress
from http.client import HTTPException
from typing import Any
from urllib.parse import quote_plus, urlencode

from qarma.core.base.errors import InputError
from qarma.stream.kafka.certificates import explain_distrust
from qarma.stream.kafka.failures import Unreachable
from qarma.stream.kafka.http import make_opener, parse_object
from qarma.stream.kafka.options import KafkaOptions
from qarma.stream.logs import log

_REFRESH_SHARE = 0.75  # of a token's life; the rest is for an endpoint that is down
_UNSTATED_LIFE_SECONDS = 300
_RETRY_SECONDS = 2
_REQUEST_SECONDS = 8
_MOST_BYTES = 1 << 20
_PASSING_STATUSES = (408, 425, 429)


class NoToken(Unreachable):
    """The token endpoint is down just now."""


class Tokens:
    """One source of tokens for all of a process's clients. Its calls block, on any thread."""

    def __init__(self, options: KafkaOptions) -> None:
        self._options, self._url = options, options.oauth_token_url or ""
        self._lock = threading.Lock()
        self._token, self._refresh_at, self._expires_at = "", 0.0, 0.0
        self._failure: InputError | None = None

    def current(self) -> str:
        """Return a valid token: a new one if that is due, and the endpoint gives one."""
        with self._lock:
            if time.time() >= self._refresh_at:
                self._refresh_token()
            if self._failure and time.time() >= self._expires_at:
                raise type(self._failure)(str(self._failure))
            return self._token

    def forget(self) -> None:
        """Drop a token that a broker has refused."""
        self._refresh_at = self._expires_at = 0.0

    def _refresh_token(self) -> None:
        asked = time.time()  # not the monotonic clock, which stops while the machine is suspended
        try:
            self._token, life = self._fetch_token()
        except InputError as error:
            if not self._failure and asked < self._expires_at:
                log.warning("%s; the last token still serves", error)
            self._failure, self._refresh_at = error, time.time() + _RETRY_SECONDS
        else:
            self._failure = None
            self._refresh_at, self._expires_at = asked + _REFRESH_SHARE * life, asked + life

    def _fetch_token(self) -> tuple[str, float]:
        try:
            with self._make_opener().open(
                self._make_request(), timeout=_REQUEST_SECONDS
            ) as response:
                answer = parse_object(response.read(_MOST_BYTES))
        except urllib.error.HTTPError as error:
            raise self._explain_status(error) from None
        except (OSError, HTTPException) as error:
            cause = getattr(error, "reason", error)
            if isinstance(cause, ssl.SSLCertVerificationError):
                trusted = "--tls-ca-file", self._options.tls_ca_file
                raise InputError(explain_distrust(self._url, cause, *trusted)) from None
            raise NoToken(f"cannot reach the token endpoint {self._url} ({cause})") from None
        token = answer.get("access_token")
        if not (isinstance(token, str) and token and token.isascii() and token.isprintable()):
            raise InputError(f"{self._url} gave no access_token; check --oauth-token-url")
        return token, _find_life(token, answer)

    def _make_request(self) -> urllib.request.Request:
        options = self._options
        client = f"{quote_plus(options.sasl_username or '')}:{quote_plus(options.sasl_password())}"
        form = {"grant_type": "client_credentials"}
        if options.oauth_scope:
            form["scope"] = options.oauth_scope
        headers = {
            "Authorization": f"Basic {base64.b64encode(client.encode()).decode()}",
            "Accept": "application/json",
        }
        return urllib.request.Request(self._url, urlencode(form).encode(), headers)

    def _make_opener(self) -> urllib.request.OpenerDirector:
        context = ssl.create_default_context()
        if self._options.tls_ca_file:
            context.load_verify_locations(self._options.tls_ca_file)
        return make_opener(self._url, context)

    def _explain_status(self, error: urllib.error.HTTPError) -> InputError:
        answer = {}
        with error, suppress(OSError, HTTPException):
            answer = parse_object(error.read(_MOST_BYTES))
        words = [error.code, answer.get("error"), answer.get("error_description")]
        said = " ".join(str(word) for word in words if word)[:300]
        if error.code >= 500 or error.code in _PASSING_STATUSES:
            return NoToken(f"the token endpoint {self._url} cannot serve just now ({said})")
        return InputError(
            f"the token endpoint {self._url} refused the login ({said}); check --sasl-username, "
            "its secret and the --oauth options"
        )


def _find_life(token: str, answer: dict[str, Any]) -> float:
    """The seconds for which a token holds: as the answer says, or else as its own claims do."""
    with suppress(KeyError, TypeError, ValueError):
        if 0 < (life := float(answer["expires_in"])) < math.inf:
            return life
    with suppress(IndexError, KeyError, TypeError, ValueError):
        claims = parse_object(base64.urlsafe_b64decode(token.split(".")[1] + "=="))
        if 0 < (life := float(claims["exp"]) - time.time()) < math.inf:
            return life
    return _UNSTATED_LIFE_SECONDS
