"""Reads the addresses and secrets by which the service reaches others, and is reached."""

import ipaddress
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

from qarma.core.base.errors import InputError
from qarma.core.base.option_sets import (
    flag_name,
)

# Never flags, since `ps` would show them.
SECRETS = ("token", "sasl_password", "schema_registry_login", "webhook_secret")


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"


def address(given: Any) -> Address:
    pattern = r"(?:(?:http|kafka)://)?(?:\[([0-9a-fA-F:.]+)\]|([\w.-]*)):(\d{1,5})/?"
    match = re.fullmatch(pattern, str(given).strip())
    if not match or int(match[3]) > 65535:
        raise ValueError(f"must be HOST:PORT, not {given!r}")
    return Address(match[1] or match[2] or "127.0.0.1", int(match[3]))


def read_secret(name: str, file: str | None) -> str | None:
    if file is None:
        return os.environ.get(f"QARMA_{name.upper()}", "").strip() or None
    if "://" in file or file.startswith("whsec_"):  # which the errors below would show
        raise InputError(f"{flag_name(name)}-file takes the name of a file, and not its content")
    try:
        secret = Path(file).read_text(encoding="utf-8-sig").strip()
    except (OSError, UnicodeError):
        raise InputError(f"{flag_name(name)}-file: cannot read {file} as text") from None
    if not secret:
        raise InputError(f"{flag_name(name)}-file: {file} is empty")
    return secret
