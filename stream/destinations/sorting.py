"""Decides which messages of the alerts topic a destination gets."""

from qarma.core.alerts.messages import Alert
from qarma.core.events.times import FIRST_TIMESTAMP, as_time
from qarma.core.histories.clocks import Stamps
from qarma.stream.destinations.catalog import Destination
from qarma.stream.destinations.marks import DUE, TOO_OLD, TOO_UNLIKELY, Marks
from qarma.stream.destinations.parcels import Parcel
from qarma.stream.shards.access import ShardAccess


def was_old(time: float, arrived: float, max_age: float | None) -> bool:
    """Only a timestamp can tell."""
    return max_age is not None and FIRST_TIMESTAMP <= time < arrived - max_age


async def has_only_old_readings(access: ShardAccess, entity: str, max_age: float | None) -> bool:
    """Whether even its latest was old when it came."""
    latest = Stamps.of(await access.fetch_histories(entity, 1))
    return all(was_old(*stamp, max_age) for stamp in zip(*latest, strict=True))


class Sorter:
    def __init__(self, destination: Destination, marks: Marks, window: float) -> None:
        """An alert has the time at which its window starts, and is as old as its end."""
        self._destination, self._marks, self._window = destination, marks, window
        self.skipped = 0

    def admit(self, parcel: Parcel) -> bool:
        alert = parcel.alert
        if not self._destination.find_routes("alerts", alert):
            self._marks.drop(alert.id)
            return False
        if parcel.kind == "firing":
            mark = self._judge(alert, parcel.arrived)
            self._marks.put(alert.id, mark)
            self.skipped += mark == TOO_OLD
            return mark > 0
        return self._admit_end(parcel, alert)

    def _admit_end(self, parcel: Parcel, alert: Alert) -> bool:
        """An end goes where its alert went."""
        takes, told = self._destination.sender.takes, self._marks.get(alert.id)
        is_implied = alert.late and takes == "summary"
        is_wanted = bool(self._destination.find_routes("resolutions", alert)) and not is_implied
        if told == DUE:  # its mark stays until it has gone
            return is_wanted
        self._marks.drop(alert.id)
        if told is None and takes == "batch":  # Alertmanager is kept told of earlier ones too
            return True
        parcel.arrived = told or 0.0
        return is_wanted and parcel.arrived > 0

    def _judge(self, alert: Alert, arrived: float) -> float:
        if was_old(as_time(alert.time) + self._window, arrived, self._destination.max_age):
            return TOO_OLD
        routes = self._destination.find_routes("alerts", alert)
        return arrived if any(route.has_risk(alert.risk) for route in routes) else TOO_UNLIKELY
