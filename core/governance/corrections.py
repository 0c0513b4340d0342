"""The decisions that correct the record, and what they and the answers to alerts add up to."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import msgspec

from qarma.core.events.times import time_json
from qarma.core.governance.results import DecisionEntry, Finding
from qarma.core.histories.screening.corrections import (
    AlertSpan,
    Corrections,
    Exclusion,
    Relearning,
    Withdrawal,
)
from qarma.core.rules.wording import name_some

_PROMPTLY = 60  # seconds: an exclusion from now on is decided a moment after it starts


class RecordFailure(msgspec.Struct, tag="record_failure"):
    entity: str
    target: str
    time: float
    end: float | None = None


class Withdraw(msgspec.Struct, tag="withdraw"):
    failure: Withdrawal


class Exclude(msgspec.Struct, tag="exclude"):
    period: Exclusion


class Forget(msgspec.Struct, tag="forget"):
    entity: str
    until: float  # the time of its last history


class Relearn(msgspec.Struct, tag="relearn"):
    request: Relearning


class Undo(msgspec.Struct, tag="undo"):
    decision: str  # the id of a correction


class DateAlert(msgspec.Struct, tag="date_alert"):
    """The service's own note of when an answered alert fired. None if that cannot be told."""

    alert: str
    span: AlertSpan | None


Correction = RecordFailure | Withdraw | Exclude | Forget


class Forgotten(NamedTuple):
    arrived: float  # all that came before is gone
    until: float | None  # and so is what comes again, unless its time is later; None once undone


class CorrectionState:
    """A correction that changes nothing has no entry."""

    def __init__(self) -> None:
        self.active: dict[str, Correction] = {}  # by the id of the decision
        self.recorded: dict[str, tuple[RecordFailure, float]] = {}  # with the time of the decision
        self.forgotten: dict[str, Forgotten] = {}  # by entity
        self.spans: dict[str, AlertSpan | None] = {}  # by the id of the alert
        self._relearn: list[Relearning] = []
        self._taken_back: list[Withdrawal] = []  # recorded failures that were undone
        self._of_the_past = self.changes = 0

    def correct(self, name: str, act: Correction, now: float) -> DecisionEntry | None:
        if act in self.active.values() and not self._lift_withdrawals(act):
            return None
        self.active[name] = act
        self._count(act, now)
        if isinstance(act, RecordFailure):
            self._lift_withdrawals(act)
            self.recorded[name] = act, now
        elif isinstance(act, Forget):
            earlier = self.forgotten.get(act.entity)
            until = max(act.until, earlier.until or act.until) if earlier else act.until
            self.forgotten[act.entity] = Forgotten(now, until)
            self.recorded = {n: r for n, r in self.recorded.items() if r[0].entity != act.entity}
        return _describe(act)

    def relearn(self, request: Relearning) -> DecisionEntry:
        self._relearn, self.changes = [*self._relearn, request], self.changes + 1
        names = request.entities
        whose = name_some(names[:3], len(names)) or "all entities"
        start = "" if request.start is None else f", from {time_json(request.start)}"
        summary = f"asked to learn again what is normal for {whose}{start}"
        return DecisionEntry(
            "relearn", summary, entity=names[0] if len(names) == 1 else msgspec.UNSET
        )

    def undo(self, name: str, number: int, now: float) -> DecisionEntry | None:
        if (act := self.active.pop(name, None)) is None:
            return None
        self._count(act, now)
        if isinstance(act, RecordFailure):
            self._taken_back.append(Withdrawal(act.entity, act.target, act.time, act.time))
        elif isinstance(act, Forget):
            self.forgotten[act.entity] = self.forgotten[act.entity]._replace(until=None)
        entry = _describe(act)
        summary = f"undid decision {number}, which {entry.summary}"
        return DecisionEntry("undo", summary, entity=entry.entity, undoes=number)

    def add_up(self, findings: Mapping[str, Finding | None]) -> Corrections:
        """`findings` are by the id of the alert."""
        acts, found = self.active.values(), defaultdict[Finding, list[AlertSpan]](list)
        for alert, span in self.spans.items():
            if span and (finding := findings.get(alert)):
                found[finding].append(span)
        return Corrections(
            [act.period for act in acts if isinstance(act, Exclude)],
            [act.failure for act in acts if isinstance(act, Withdraw)] + self._taken_back,
            found["real_fault"],
            found["false_alarm"],
            (self._of_the_past, self.changes),
            self._relearn,
            {entity: cut.arrived for entity, cut in self.forgotten.items()},
        )

    def _count(self, act: Correction, now: float) -> None:
        self.changes += 1
        self._of_the_past += not (isinstance(act, Exclude) and act.period.start >= now - _PROMPTLY)

    def _lift_withdrawals(self, act: Correction) -> bool:
        """A failure that is recorded again counts again."""
        if not isinstance(act, RecordFailure):
            return False

        def covers(own: Withdrawal) -> bool:
            is_alike = (own.entity, own.target) == (act.entity, act.target)
            return is_alike and own.first <= act.time <= own.last

        lifted = [
            n for n, a in self.active.items() if isinstance(a, Withdraw) and covers(a.failure)
        ]
        self._taken_back = [own for own in self._taken_back if not covers(own)]
        for name in lifted:
            del self.active[name]
        return bool(lifted)


def list_times(act: Correction | DateAlert | Relearn) -> list[float]:
    match act:
        case Relearn():
            return [act.request.start or 0]
        case RecordFailure():
            return [act.time, act.end or 0]
        case Withdraw():
            return [act.failure.first, act.failure.last]
        case Exclude():
            return [act.period.start, act.period.end]
        case Forget():
            return [act.until]
    return [act.span.opened, act.span.resolved or 0] if act.span else []


def _describe(act: Correction) -> DecisionEntry:
    match act:
        case RecordFailure():
            until = "" if act.end is None else f", until {time_json(act.end)}"
            summary = f"recorded a failure of {act.entity} at {time_json(act.time)}{until}"
            return DecisionEntry("record_failure", summary, entity=act.entity)
        case Withdraw(failure):
            summary = f"withdrew the failure of {failure.entity} at {time_json(failure.first)}"
            return DecisionEntry("withdraw", summary, entity=failure.entity)
        case Forget():
            return DecisionEntry("forget", f"forgot {act.entity}", entity=act.entity)
    names, start, end = act.period.entities, act.period.start, act.period.end
    whose = name_some(names[:3], len(names)) or "all entities"
    summary = f"excluded {whose} from {time_json(start)} until {time_json(end)}"
    return DecisionEntry("exclude", summary, entity=names[0] if len(names) == 1 else msgspec.UNSET)
