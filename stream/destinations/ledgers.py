"""Finds each destination's ledger again after the settings have changed."""

import uuid
from collections import Counter
from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from qarma.state.deliveries import DeliveryChange, Ledger

# While workers are restarted one by one with new settings, some do not know a new destination.
_SECONDS_KEPT = 86400


def match_ledgers(
    hashes: Sequence[tuple[bytes, bytes]],
    stored: Mapping[str, Ledger],
    ends: dict[int, int],
    now: float,
) -> tuple[list[str], list[DeliveryChange]]:
    """The key for each destination's address and host, and what is to be stored for that.

    A new destination starts at `ends`. But one that takes the place of the only other on its host
    is that one with a new password, and must get what that could not be sent.
    """
    kept = {
        key: ledger
        for key, ledger in stored.items()
        if now - (ledger.missing_since or now) < _SECONDS_KEPT
    }
    by_address = {ledger.address: key for key, ledger in kept.items()}
    named = {address for address, _ in hashes}
    gone = {k: own for k, own in kept.items() if own.address not in named and not own.missing_since}
    new_hosts = Counter(host for address, host in hashes if address not in by_address)
    wanted: dict[str, Ledger] = {}
    for address, host in hashes:
        former = [key for key, ledger in gone.items() if ledger.host == host]
        is_heir = len(former) == new_hosts[host] == 1
        key = by_address.get(address) or (former[0] if is_heir else uuid.uuid4().hex[:12])
        ledger = kept.get(key) or Ledger(address, host, dict(ends))
        not_before = ledger.not_before if ledger.address == address else 0.0
        wanted[key] = replace(ledger, address=address, missing_since=0.0, not_before=not_before)
    after: dict[str, Ledger | None] = {key: None for key in stored if key not in kept}
    after |= {key: replace(ledger, missing_since=now) for key, ledger in gone.items()}
    after |= wanted
    changes = [DeliveryChange(key, own) for key, own in after.items() if own != stored.get(key)]
    return list(wanted), changes
