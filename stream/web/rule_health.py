"""What the page says of the alert rules' health: silent sensors, and precision that has slipped."""

from msgspec.structs import asdict, replace

from qarma.core.alerts.scoring.slipping import Tally, has_slipped
from qarma.core.alerts.silence import Silences, Silent
from qarma.core.rules.rendered import LiveRecord
from qarma.stream.answers.rules import DecidedRule
from qarma.stream.queries.cache import Query
from qarma.stream.web.site import Site


class RuleWithHealth(DecidedRule):
    failures: int | None
    entities: int | None
    live: LiveRecord | None  # None while it is being counted

    @property
    def slips(self) -> list[tuple[int, int, str]]:
        """How often it was right, of how many, by each measure that is well below its record."""
        live, found = self.live or LiveRecord(0, 0, 0, None), self.feedback
        outcomes = found.real_faults + found.false_alarms
        tallies = [
            (live.right, live.fired, "readings since it began to alert"),
            (found.real_faults, outcomes, "alerts whose outcome was acknowledged"),
        ]
        record = Tally(self.count, self.antecedent_count)
        return [tally for tally in tallies if has_slipped(Tally(*tally[:2]), record)]


async def list_alert_rules(site: Site) -> list[RuleWithHealth]:
    live = await site.queries.latest(site.queries.live_records()) or {}
    return [
        RuleWithHealth(
            **asdict(rule),
            **asdict(site.governance.describe_rule(rule.id)),
            live=live.get((alert_set.target, rule.id)),
        )
        for alert_set in site.queries.rules.model.alert_sets
        for rule in alert_set.list_rules(site.queries.labels)
    ]


async def find_silences(site: Site) -> Silences:
    """Without the entities that are snoozed, since a machine under repair sends nothing."""
    query = Query("silences", site.access.fetch_silences)
    found = await site.queries.latest(query) or Silences()
    snoozed = {snooze.entity for snooze in site.governance.list_snoozes()}

    def drop_snoozed(silent: Silent) -> Silent:
        awake = {name: last for name, last in silent.named.items() if name not in snoozed}
        return Silent(len(awake), awake)

    # The result may be older than the latest events.
    usual_gap = None if site.status.monitor.events_per_second else found.usual_gap
    return replace(found.change_each(drop_snoozed), usual_gap=usual_gap)
