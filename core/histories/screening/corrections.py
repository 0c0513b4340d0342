"""What people have said about the record. It lies over the stored histories, which stay as sent."""

import msgspec


class Exclusion(msgspec.Struct, frozen=True):
    """Both ends are included."""

    entities: list[str]  # all, if it is empty
    start: float
    end: float


class Withdrawal(msgspec.Struct, frozen=True):
    """The events from `first` to `last` did not meet the target after all."""

    entity: str
    target: str
    first: float
    last: float


class AlertSpan(msgspec.Struct, frozen=True):
    """The histories on which an alert fired."""

    entity: str
    target: str
    opened: float
    resolved: float | None  # None while it is open
    clear: int = 0  # so many of the last histories up to then did not fire


class Relearning(msgspec.Struct, frozen=True):
    """A request to learn what is normal again."""

    entities: list[str]  # all, if it is empty
    start: float | None  # of the readings to learn from


class Corrections(msgspec.Struct, frozen=True):
    excluded: list[Exclusion] = []
    withdrawn: list[Withdrawal] = []
    real_faults: list[AlertSpan] = []
    false_alarms: list[AlertSpan] = []
    # How many decisions have corrected the past, and how many have changed any label.
    revision: tuple[int, int] = (0, 0)
    relearn: list[Relearning] = []  # in their order
    forgotten: dict[str, float] = {}  # by entity: when that was decided

    def __bool__(self) -> bool:
        return bool(self.excluded or self.withdrawn or self.real_faults or self.false_alarms)


NO_CORRECTIONS = Corrections()
