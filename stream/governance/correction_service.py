"""The decisions that correct the record, and the dating of answered alerts."""

import asyncio
import math
import time
from contextlib import suppress

import numpy as np

from qarma.core.base.errors import InputError, QarmaError
from qarma.core.base.lengths import AmbiguousLength, read_length
from qarma.core.base.option_sets import duration
from qarma.core.events.times import FIRST_TIMESTAMP, as_time, format_time
from qarma.core.events.values import brief
from qarma.core.governance import corrections as acts
from qarma.core.governance.results import DecisionEntry
from qarma.core.histories.clocks import SLACK
from qarma.core.histories.screening.corrections import Exclusion, Relearning, Withdrawal
from qarma.core.rules.wording import join_words
from qarma.stream.background import at_most
from qarma.stream.governance.decision_service import DecisionService, read_entity
from qarma.stream.refusals import Malformed, Refusal, Unknown

MOST_EXCLUDED = 1000  # entities in one decision
_MINUTE = 60  # people give times to the minute
_FAILURES_NAMED = 5
_ERASING_SECONDS = 5
_IN_FORCE = "this correction is in force already"


class CorrectionService(DecisionService):
    async def record_failure(
        self, entity: str, at: str | None, until: str | None, target: str | None, **signed: str
    ) -> DecisionEntry:
        """Without a time, it is now; or the entity's last cycle."""
        name, asked = read_entity(entity), self._options.target[self.records.choose_failure(target)]
        if math.isnan(latest := await self._fetch_latest_time(name)):
            raise Refusal(f"the histories of {brief(name)} have no times, so send it as an event")
        now = float(int(time.time())) if latest >= FIRST_TIMESTAMP else latest
        start = now if at is None else self._read_time("at", at, like=latest)
        end = None if until is None else self._read_time("until", until, like=latest)
        if start > time.time() + SLACK:
            raise Malformed(
                "a failure cannot lie in the future; `qarma exclude` takes planned work"
            )
        if end is not None and not self._options.failure_end:
            raise Refusal("an end needs a service with --failure-end; or use `qarma exclude`")
        if end is not None and end < start:
            raise Malformed("a failure cannot end before it starts")
        return await self._correct(acts.RecordFailure(name, str(asked), start, end), **signed)

    async def withdraw(
        self, entity: str, at: str | None, target: str | None, **signed: str
    ) -> DecisionEntry:
        """Without a time, it is the entity's latest failure."""
        name, number = read_entity(entity), self.records.choose_failure(target)
        latest = await self._fetch_latest_time(name)
        wanted = None if at is None else self._read_time("at", at, like=latest)
        if not (failures := await self.records.list_failures(name, number)):
            raise Unknown(f"no failure of {brief(name)} with a time is stored")
        failure = failures[-1] if wanted is None else self._find_failure(failures, wanted)
        return await self._correct(acts.Withdraw(failure), **signed)

    async def exclude(
        self,
        entities: list[str],
        start: str | None,
        end: str | None,
        length: str | None,
        **signed: str,
    ) -> DecisionEntry:
        """No entities means all. They need not have sent anything yet."""
        _refuse_too_many(entities, "exclusion")
        if (end is None) == (length is None):
            raise Malformed("give either the end of the period, or for how long it lasts")
        first = float(int(time.time())) if start is None else self._read_time("from", start)
        last = self._read_time("until", end, like=first) if end else first + _read_period(length)
        if not first <= last < math.inf:
            raise Malformed("a period cannot end before it starts")
        names = sorted(set(map(read_entity, entities)))
        return await self._correct(acts.Exclude(Exclusion(names, first, last)), **signed)

    async def relearn(
        self, entities: list[str], start: str | None, *, note: str, by: str
    ) -> DecisionEntry:
        """No entities means all, and then what they share is learned again too."""
        if not self._options.unusual:
            raise Refusal("this needs the service to be started with --unusual")
        _refuse_too_many(entities, "request")
        names = sorted(set(map(read_entity, entities)))
        latest = max([await self._fetch_latest_time(name) for name in names], default=math.nan)
        first = None if start is None else self._read_time("from", start, like=latest)
        async with self._take_turn(note, by):
            return await self._write(acts.Relearn(Relearning(names, first)), note, by)

    async def forget(self, entity: str, confirm: str, **signed: str) -> DecisionEntry:
        name = read_entity(entity)
        latest = await self._fetch_latest_time(name)
        if read_entity(confirm) != name:
            raise Malformed(f"this deletes all histories of {brief(name)}; confirm it by that name")
        # A clock that was ahead must not keep a new machine of this name out.
        last = 0.0 if math.isnan(latest) else min(latest, time.time())
        entry = await self._correct(acts.Forget(name, last), **signed)
        with suppress(QarmaError):  # the worker that has it deletes it, and that ends this
            async with at_most(_ERASING_SECONDS):
                while await self._queries.fetch_histories(name, 1):
                    await asyncio.sleep(0.05)
        return entry

    async def undo(self, number: str, *, note: str, by: str) -> DecisionEntry:
        async with self._take_turn(note, by):
            names = {str(entry.number): name for name, entry in self._decided.entries.items()}
            if (name := names.get(number)) is None:
                raise Unknown(f"there is no decision {brief(number)}; `qarma decisions` lists them")
            if name not in self._decided.record.active:
                raise Refusal(f"decision {number} is no correction that is in force")
            return await self._write(acts.Undo(name), note, by)

    async def _correct(self, act: acts.Correction, *, note: str, by: str) -> DecisionEntry:
        async with self._take_turn(note, by):
            return await self._write(act, note, by, if_unchanged=_IN_FORCE)

    async def _fetch_latest_time(self, entity: str) -> float:
        async with self._limit_wait():
            await self.is_open.wait()
            return float((await self._queries.fetch_histories(entity, 1)).keys.time[0])

    def _read_time(self, field: str, given: str, like: float = math.nan) -> float:
        """`like` is a time of the kind that is wanted: a timestamp, or a number."""
        try:
            read = float(as_time(given, self._options.date_order, self._options.zone))
        except InputError as error:
            raise Malformed(f"the field {field} {error}") from None
        if math.isnan(read):
            raise Malformed(f"the field {field} must be a time, not {brief(given)}")
        if not math.isnan(like) and (read >= FIRST_TIMESTAMP) != (like >= FIRST_TIMESTAMP):
            kind = "a date and time" if like >= FIRST_TIMESTAMP else "a number, as cycles are"
            raise Malformed(f"the field {field} must be {kind}, not {brief(given)}")
        return read

    def _find_failure(self, failures: list[Withdrawal], wanted: float) -> Withdrawal:
        distances = np.array([max(own.first - wanted, wanted - own.last, 0) for own in failures])
        if not distances.min() or (wanted >= FIRST_TIMESTAMP and distances.min() < _MINUTE):
            return failures[int(distances.argmin())]
        nearest = sorted(np.argsort(distances, kind="stable")[:_FAILURES_NAMED].tolist())
        times = [format_time(failures[n].first, self._options.zone) for n in nearest]
        raise Unknown(f"it has no failure at that time; the nearest are at {join_words(times)}")


def _read_period(length: str | None) -> float:
    """Without a unit, it is in the unit of the events' times."""
    try:
        return read_length(length or "") or duration(length)
    except AmbiguousLength as question:
        raise Malformed(str(question)) from None
    except ValueError as error:
        raise Malformed(f"the length {error}") from None


def _refuse_too_many(entities: list[str], what: str) -> None:
    if len(entities) > MOST_EXCLUDED:
        raise Malformed(f"one {what} may name at most {MOST_EXCLUDED:,} entities")
