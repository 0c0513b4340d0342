"""Explains why a server's certificate is not trusted."""

import re

UNTRUSTED = "CERTIFICATE_VERIFY_FAILED"

_CAUSE = re.compile(r"certificate verify failed: (.+?)\.?(?: \(_ssl\.c:\d+\)|$)", re.MULTILINE)
_UNKNOWN_AUTHORITY = re.compile(r"self.signed|issuer certificate|first certificate")
# OpenSSL's words for what only its strict mode refuses.
_STRICT_ONLY = re.compile(r"key usage extension|Key Identifier|not marked critical|keyCertSign")


def explain_distrust(server: str, error: object, flag: str, trusted: str | None) -> str:
    """`flag` names the authorities to trust, and `trusted` is its file, if it was given."""
    found = _CAUSE.search(str(error))
    cause, advice = found[1] if found else "it failed the check", ""
    if _STRICT_ONLY.search(cause):
        advice = (
            "; Python 3.13 and later refuse such a certificate, so have it issued again, or run "
            "qarma on Python 3.12"
        )
    elif _UNKNOWN_AUTHORITY.search(cause) and trusted:
        advice = f"; its authority is not in {trusted}, the {flag}"
    elif _UNKNOWN_AUTHORITY.search(cause):
        advice = f"; if it comes from a private authority, name that one's certificate with {flag}"
    return f"cannot trust the certificate of {server} ({cause}){advice}"
