"""Decisions and records as they are shown. The commands read them, so this loads no kernels."""

from typing import Literal

from msgspec import UNSET, Struct, UnsetType

from qarma.core.alerts.scoring.results import FiringScores

Promotion = Literal["auto", "manual"]
Source = Literal["learned", "deployed", "approved"]
Finding = Literal["real_fault", "false_alarm"]


class Comparison(Struct):
    candidate: FiringScores
    in_force: FiringScores


class DecisionEntry(Struct):
    action: str
    summary: str
    number: int = 0
    time: str = ""
    note: str = ""
    by: str = ""
    set: int | UnsetType = UNSET
    rule: str | UnsetType = UNSET
    alert: str | UnsetType = UNSET
    entity: str | UnsetType = UNSET
    outcome: Finding | UnsetType | None = UNSET
    until: str | UnsetType = UNSET
    promote: Promotion | UnsetType = UNSET
    undoes: int | UnsetType = UNSET  # the number of a correction
    can_undo: bool | UnsetType = UNSET
