"""Finds the warnings that people have not had yet: of sensors, and of a waiting candidate."""

import math
import time
from collections.abc import Iterator
from hashlib import blake2b

from qarma.core.alerts.silence import Silences
from qarma.core.rules.wording import span_text
from qarma.stream.answers.links import machine_path
from qarma.stream.background import Pacer
from qarma.stream.destinations.catalog import Destination
from qarma.stream.destinations.marks import WARNING, Marks
from qarma.stream.destinations.parcels import Note, Parcel
from qarma.stream.destinations.sorting import has_only_old_readings, was_old
from qarma.stream.destinations.wording import Writer
from qarma.stream.membership.roster import Roster
from qarma.stream.shards.access import ShardAccess
from qarma.stream.shards.published_rules import PublishedRules

# A sensor may come and go, and a shard that has just moved knows of no silence yet.
_SECONDS_UNTIL_OVER = 3600
_BLIND = "The alert rules that need it are blind there."
_UNTRUSTED = "The alert rules that need it cannot be trusted there."


class Warnings:
    def __init__(
        self,
        destination: Destination,
        marks: Marks,
        writer: Writer,
        access: ShardAccess,
        roster: Roster,
        rules: PublishedRules,
    ) -> None:
        self._destination, self._marks, self._writer = destination, marks, writer
        self._access, self._roster, self._rules = access, roster, rules
        self._last_seen: dict[str, float] = {}  # by mark
        self._backfilled: set[str] = set()  # the silent machines that never sent a live reading

    async def list_due(self) -> list[Parcel]:
        """May raise `ShardUnavailable`."""
        found = list(self._find_candidate())
        if self._destination.list_routes("sensors"):
            silences = await self._access.fetch_silences()
            self._backfilled.intersection_update(silences.entities.named)
            found += await self._drop_backfilled(self._find_faults(silences), silences)
        self._forget_others(found)
        return [parcel for parcel in found if parcel.mark not in self._marks]

    def _forget_others(self, found: list[Parcel]) -> None:
        """A warning that is over may be sent again."""
        now = time.monotonic()
        lasting = {parcel.mark for parcel in found}
        told = [name for name in self._marks if name.startswith(WARNING)]
        self._last_seen = {n: now if n in lasting else self._last_seen.get(n, now) for n in told}
        for name, seen in self._last_seen.items():
            if now - seen > _SECONDS_UNTIL_OVER:
                self._marks.drop(name)

    def _find_candidate(self) -> Iterator[Parcel]:
        """Once for each set in force, since every remine may change the candidate."""
        candidate, current = self._rules.effective.candidate, self._rules.decided.current
        if candidate and self._destination.list_routes("candidates"):
            note = Note(
                "new alert rules wait for approval",
                "qarma has learned new alert rules. They raise no alert until they are approved.",
                "/view/alert-set",
            )
            yield _warn("", note, "candidate", current and current.number)

    async def _drop_backfilled(self, parcels: Iterator[Parcel], silences: Silences) -> list[Parcel]:
        kept, pacer, max_age = [], Pacer(), self._destination.max_age
        for parcel in parcels:
            is_known = not parcel.entity or parcel.mark in self._marks
            if is_known or not await has_only_old_readings(self._access, parcel.entity, max_age):
                kept.append(parcel)
            elif parcel.entity in silences.entities.named:
                self._backfilled.add(parcel.entity)
            await pacer.rest()
        return kept

    def _find_faults(self, silences: Silences) -> Iterator[Parcel]:
        latest = max(self._roster.gather_latest_times(), default=0)
        if was_old(latest, silences.last_arrival, self._destination.max_age):
            return  # all that has come so far is a backfill
        for sensor in silences.never_seen:
            text = f"An alert rule needs the sensor {sensor}, and no stored reading has it."
            yield _warn("", Note(f"{sensor} is silent", text, "/"), "never", sensor)
        faults = [(sensor, "silent", own, _BLIND) for sensor, own in silences.sensors.items()]
        faults += [(*lying, _UNTRUSTED) for lying in silences.list_lying()]
        if pause := silences.measure_pause(time.time()):
            text = f"No reading has come for {span_text(pause)}, so no alert can open."
            yield _warn("", Note("all sensors are silent", text, "/"), "pause")
        else:
            faults.append(("", "silent", silences.entities, "No alert can open for it."))
        for sensor, what, where, result in faults:
            for entity, last in where.named.items():
                is_routed = self._destination.list_routes("sensors", entity)
                if is_routed and entity not in self._backfilled:
                    title = f"{sensor} on {entity} is {what}" if sensor else f"{entity} is {what}"
                    since = "" if math.isnan(last) else f" since {self._writer.show_time(last)}"
                    subject = f"The sensor {sensor} on the machine" if sensor else "The machine"
                    text = f"{subject} {entity} has been {what}{since}. {result}"
                    yield _warn(entity, Note(title, text, machine_path(entity)), what, sensor)


def _warn(entity: str, note: Note, *about: object) -> Parcel:
    name = blake2b(repr((entity, *about)).encode(), digest_size=8).hexdigest()
    return Parcel("warning", entity, WARNING + name, note=note)
