"""The decisions that can be made, and their stored form."""

import math

import msgspec

from qarma.core.base.packing import Format
from qarma.core.governance.corrections import Correction, DateAlert, Relearn, Undo, list_times
from qarma.core.governance.kept_sets import KeptRule, KeptSet
from qarma.core.governance.results import Finding, Promotion, Source


class Adopt(msgspec.Struct, tag="adopt"):
    """An alert set takes effect."""

    source: Source
    kept: KeptSet
    rules_version: int  # of the latest remine at the time
    file: str = ""  # a digest of the file that was deployed


class RollBack(msgspec.Struct, tag="roll_back"):
    number: int
    rules_version: int


class Promote(msgspec.Struct, tag="promote"):
    mode: Promotion


class Pin(msgspec.Struct, tag="pin"):
    kept: KeptSet  # of one rule
    is_typed: bool = False


class Unpin(msgspec.Struct, tag="unpin"):
    rule: str


class Disable(msgspec.Struct, tag="disable"):
    kept: KeptSet  # of one rule
    spared: list[KeptRule]  # the other rules that were in force, some of which may look like it


class Enable(msgspec.Struct, tag="enable"):
    rule: str
    # Since version 6. An older one left a pinned rule unpinned, and a replay must not revive that.
    restores_pin: bool = False


class Acknowledge(msgspec.Struct, tag="acknowledge"):
    alert: str
    entity: str
    rules: list[str]  # the ids of those that raised it
    outcome: Finding | None  # None leaves it as it is
    clears_outcome: bool = False  # since version 6


class Close(msgspec.Struct, tag="close"):  # since version 2
    alert: str
    entity: str


class Snooze(msgspec.Struct, tag="snooze"):
    entity: str
    until: float


class Unsnooze(msgspec.Struct, tag="unsnooze"):
    entity: str


OnRules = Adopt | RollBack | Promote | Pin | Unpin | Disable | Enable
OnRecord = Correction | Undo | DateAlert | Relearn  # since version 3, and the last since 4
Act = OnRules | Acknowledge | Close | Snooze | Unsnooze | OnRecord


class Decision(msgspec.Struct):
    id: str  # a write that is tried again may arrive twice
    time: float
    act: Act
    note: str = ""
    by: str = ""
    # Since version 6: the id of the latest decision that its author knew of, or "" for none. It is
    # no number, since those move when lost decisions are restored. None overrules whatever came.
    seen: str | None = None

    def pack(self) -> bytes:
        return _FORMAT.pack(self)

    @staticmethod
    def unpack(packed: bytes) -> "Decision":
        decision = _FORMAT.unpack(packed)
        act = decision.act
        times = [decision.time, act.until if isinstance(act, Snooze) else 0.0]
        times += list_times(act) if isinstance(act, Correction | DateAlert | Relearn) else []
        _FORMAT.require(all(map(math.isfinite, times)), "a time is out of range")
        if isinstance(act, Adopt | Pin | Disable):
            act.kept.check(_FORMAT)
        if isinstance(act, Pin | Disable):
            _FORMAT.require(len(list(act.kept.list_rules())) == 1, "it must have one rule")
        return decision


_FORMAT = Format("decision", b"G", 6, Decision)
