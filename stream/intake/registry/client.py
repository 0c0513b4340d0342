"""Fetches schemas by the REST interface of Confluent's registry. These calls block."""

import base64
import ssl
import urllib.error
import urllib.request
import uuid
from contextlib import suppress
from http.client import HTTPException
from typing import Any, NamedTuple
from urllib.parse import quote

from qarma.core.base.errors import InputError
from qarma.stream.kafka.certificates import explain_distrust
from qarma.stream.kafka.http import make_opener, parse_object
from qarma.stream.kafka.options import RegistryOptions

SchemaId = int | uuid.UUID

_REQUEST_SECONDS = 8
_MOST_BYTES = 16 << 20
_MOST_REFERENCES = 500
_HIGHEST_ID = 2**31 - 1  # the framing's id has a sign
_NO_SUCH_THING = (40401, 40402, 40403)  # subject, version or schema


class RegistryDown(InputError):
    """The registry cannot serve us just now, which says nothing about a message."""


class _UnclearNotFound(RegistryDown):
    """A 404 that does not say that the schema is missing. The address may be wrong."""

    def __init__(self, message: str, has_error_code: bool) -> None:
        super().__init__(message)
        self.has_error_code = has_error_code  # as a registry's errors have, unlike a proxy's


class LeadingGuid(uuid.UUID):
    """What follows a message's first byte, if that is 1. Serializers put a GUID in a header."""


class Schema(NamedTuple):
    kind: str  # AVRO, PROTOBUF or JSON
    text: str
    references: dict[str, str]  # the texts by their names, each after those that it uses


class RegistryClient:
    def __init__(self, options: RegistryOptions) -> None:
        self._options, self._url = options, options.schema_registry or ""
        self._opener = make_opener(self._url, options.make_registry_tls_context())
        self._probe_id = _HIGHEST_ID  # until one is known to be there

    def fetch_schema(self, schema_id: SchemaId) -> Schema:
        """Raises `RegistryDown`, or an `InputError` if the registry has no such schema."""
        if isinstance(schema_id, int):
            answer = self._get_by_id(schema_id)
        else:
            answer = self._get_by_guid(schema_id)
        references: dict[str, str] = {}
        self._fetch_references(answer, references, set())
        return Schema(str(answer.get("schemaType") or "AVRO"), answer["schema"], references)

    def _get_by_id(self, number: int) -> dict[str, Any]:
        if number > _HIGHEST_ID:
            raise InputError(f"no schema registry has a schema {number}, since ids are smaller")
        answer = self._get(f"/schemas/ids/{number}", f"schema {number}")
        self._probe_id = number
        return answer

    def _get_by_guid(self, guid: uuid.UUID) -> dict[str, Any]:
        """Many registries know nothing of GUIDs, and answer just as at a wrong address."""
        path, what = f"/schemas/guids/{guid}", f"schema {guid}"
        with suppress(_UnclearNotFound):
            return self._get(path, what)
        self._require_registry()
        try:
            return self._get(path, what)  # an outage may have ended just before the probe
        except _UnclearNotFound as error:
            # A proxy may pass ids and not GUIDs, so its 404 must not cost a serializer's message.
            if not (error.has_error_code or isinstance(guid, LeadingGuid)):
                raise
        raise InputError(f"the schema registry has no {what}")

    def _require_registry(self) -> None:
        """Raises `RegistryDown` unless a registry answers at this address just now."""
        try:
            self._get_by_id(self._probe_id)
        except RegistryDown:
            raise
        except InputError:
            pass  # only a registry says that it has no such schema

    def _fetch_references(self, answer: Any, found: dict[str, str], begun: set[str]) -> None:
        for reference in answer.get("references") or ():
            try:
                name, subject, version = (str(reference[k]) for k in ("name", "subject", "version"))
            except (KeyError, TypeError):
                raise self._refuse_answer() from None
            if name in begun:
                continue
            if len(begun) >= _MOST_REFERENCES:
                raise InputError(f"the schema has more than {_MOST_REFERENCES} references")
            begun.add(name)
            # Old messages may refer to a version that has since been deleted.
            path = f"/subjects/{quote(subject, safe='')}/versions/{quote(version, safe='')}"
            inner = self._get(f"{path}?deleted=true", f"version {version} of {subject!r}")
            self._fetch_references(inner, found, begun)
            found[name] = inner["schema"]

    def _get(self, path: str, what: str) -> dict[str, Any]:
        request = urllib.request.Request(self._url + path, headers=self._make_headers())
        try:
            with self._opener.open(request, timeout=_REQUEST_SECONDS) as response:
                answer = parse_object(response.read(_MOST_BYTES))
        except urllib.error.HTTPError as error:
            raise self._explain_status(error, what) from None
        except (OSError, HTTPException) as error:
            cause = getattr(error, "reason", error)
            if isinstance(cause, ssl.SSLCertVerificationError):
                trusted = self._options.registry_authorities
                raise RegistryDown(explain_distrust(self._url, cause, *trusted)) from None
            raise RegistryDown(f"cannot reach the schema registry {self._url} ({cause})") from None
        if not isinstance(answer.get("schema"), str):
            raise self._refuse_answer()
        return answer

    def _make_headers(self) -> dict[str, str]:
        headers = {"Accept": "application/vnd.schemaregistry.v1+json, application/json"}
        try:
            login = self._options.registry_login()
        except InputError as error:  # its file may be in the middle of a rotation
            raise RegistryDown(str(error)) from None
        if login and ":" in login:
            headers["Authorization"] = f"Basic {base64.b64encode(login.encode()).decode()}"
        elif login:
            headers["Authorization"] = f"Bearer {login}"
        return headers

    def _explain_status(self, error: urllib.error.HTTPError, what: str) -> InputError:
        answer = {}
        with error, suppress(OSError, HTTPException):
            answer = parse_object(error.read(_MOST_BYTES))
        # Any other 404 comes from a wrong address or a proxy, and must not cost good events.
        if error.code == 404 and answer.get("error_code") in _NO_SUCH_THING:
            return InputError(f"the schema registry has no {what}")
        said = f"{error.code} {answer.get('message', error.reason)}"[:300]
        if error.code in (401, 403):
            return RegistryDown(
                f"the schema registry {self._url} refused the login ({said}); check "
                "QARMA_SCHEMA_REGISTRY_LOGIN or --schema-registry-login-file"
            )
        hint = "; check --schema-registry" * (error.code < 429)
        message = f"the schema registry {self._url} does not give {what} ({said}){hint}"
        if error.code == 404:
            return _UnclearNotFound(message, "error_code" in answer)
        return RegistryDown(message)

    def _refuse_answer(self) -> RegistryDown:
        return RegistryDown(f"{self._url} does not answer as a registry; check --schema-registry")
