"""What the page says of the alert rules' health: silent sensors, and precision that has slipped."""

from functools import reduce
from typing import Any

from msgspec import to_builtins
from msgspec.structs import replace

from qarma.core.alerts.scoring.slipping import Tally, has_slipped
from qarma.core.alerts.silence import Silences, Silent
from qarma.stream.web.latest import Latest
from qarma.stream.web.site import Site

Json = dict[str, Any]


class RuleHealth:
    def __init__(self, site: Site, latest: Latest) -> None:
        self._site, self._latest = site, latest

    async def list_rules(self) -> list[Json]:
        """The alert rules. `live` is None while it is being counted."""
        insights, catalog = self._site.insights, await self._site.insights.catalog()
        counted = await self._latest.get("live", insights.alert_rules)
        live = {rule["id"]: rule["since_published"] for rule in counted or ()}
        rules = [
            rule
            | self._site.governance.describe_rule(rule["id"])
            | {"target": alert_set.target, "live": live.get(rule["id"])}
            for alert_set in catalog.model.alert_sets
            for rule in to_builtins(alert_set.list_rules(catalog.labels))
        ]
        return [rule | {"slips": _list_slips(rule)} for rule in rules]

    async def find_silences(self) -> Silences:
        """Without the entities that are snoozed, since a machine under repair sends nothing."""
        found = await self._latest.get("silences", self._gather) or Silences()
        snoozed = {snooze["entity"] for snooze in self._site.governance.list_snoozes()}

        def drop_snoozed(silent: Silent) -> Silent:
            awake = {name: last for name, last in silent.named.items() if name not in snoozed}
            return Silent(len(awake), awake)

        awake = {sensor: drop_snoozed(entities) for sensor, entities in found.sensors.items()}
        return replace(
            found,
            sensors={sensor: entities for sensor, entities in awake.items() if entities},
            entities=drop_snoozed(found.entities),
            # The result may be older than the latest events.
            usual_gap=None if self._site.status.monitor.events_per_second else found.usual_gap,
        )

    async def _gather(self) -> Silences:
        return reduce(Silences.join, await self._site.access.fetch_silences(), Silences())


def _list_slips(rule: Json) -> list[tuple[int, int, str]]:
    """How often it was right, of how many, by each measure that is well below its record."""
    live, found = rule["live"] or {"right": 0, "fired": 0}, rule["feedback"]
    tallies = [
        (live["right"], live["fired"], "histories since it began to alert"),
        (
            found["real_faults"],
            found["real_faults"] + found["false_alarms"],
            "alerts whose outcome was acknowledged",
        ),
    ]
    record = Tally(rule["count"], rule["antecedent_count"])
    return [tally for tally in tallies if has_slipped(Tally(*tally[:2]), record)]
