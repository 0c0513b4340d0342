"""A shard in a real store, with the steps of its agent, and a wall clock that a test sets."""

import math
from functools import cache, partial

import orjson

from qarma.core.alerts.lifecycle import Lifecycle
from qarma.core.alerts.messages import Forecast
from qarma.core.base.option_sets import duration
from qarma.core.events.mapping import Mapper
from qarma.core.histories.clocks import find_fleet_time
from qarma.core.histories.derived.constants import Derivation
from qarma.core.histories.derived.plan import Plan
from qarma.core.histories.grouping import group
from qarma.core.histories.loading import make_histories
from qarma.core.histories.outcomes import is_evidence
from qarma.core.learning import learn
from qarma.core.options import Options
from qarma.state.cutoffs import Oldest
from qarma.state.firing import Firing, fire_batch
from qarma.state.kept_failures import KeptFailures
from qarma.state.retention import Expiry, Longer, count_too_old
from qarma.state.screening import Screener
from qarma.state.shard import Shard

NOW, MINUTE, HOUR, DAY = 1_800_000_000, 60, 3600, 86400
HOT, COOL = {"heat": 99}, {"heat": 1}


@cache
def learn_alert_sets(*sensors, least=80):
    """With a rule for each sensor, which fires from `least` up."""
    options = Options.of(target="failure>=1")
    past = [
        dict.fromkeys(sensors, 0) | {sensor: n, "failure": n >= least}
        for sensor in sensors
        for n in range(100)
    ]
    return learn(make_histories(past, options, None, print), options).alert_sets


class Store:
    def __init__(self, database, number=0, sensors=("heat",), retain=None, longer=None, **options):
        self.options = Options.of(**{"target": "failure>=1"} | options)
        self.database, self.number, self.now, self.position = database, number, NOW, 0
        self.retain, self.longer, self.most_healthy = retain, longer, 10**6
        self.lifecycle = Lifecycle(learn_alert_sets(*sensors), 1, self.options)
        self.plan = Plan.of(self.options.data, Derivation(), [])
        self.alerts, self.acknowledged, self.clocks = [], set(), {}
        self.restart()

    def restart(self):
        evidence = partial(is_evidence, options=self.options)
        self.shard, self.expiry = Shard(self.database, self.number, evidence), None
        self.screener = Screener(self.shard, self.options.data)

    def send(self, *events, snoozed_until=None):
        """One batch. Returns its alerts."""
        mapper, shard = Mapper(self.options, lambda _: None), self.shard
        for self.position, event in enumerate(events, self.position + 1):  # noqa: B020
            mapper.add(event, self.position, None)
        self.screener.prepare()
        with shard.transaction() as batch:
            news = group(mapper.finish(), self.options, self.now)
            then = Oldest(find_fleet_time(shard.progress.leaders.values()), self.now)
            firing = Firing(self.lifecycle, self.plan, 10**9, self.acknowledged, snoozed_until)
            outcome = fire_batch(shard, self.screener, shard.merge(news, batch)(), firing, self.now)
            if self.retain:
                count_too_old(shard, news, duration(self.retain), then, outcome)
            shard.post(outcome, self.now, batch)
        self.clocks |= outcome.clocks
        return self.take_alerts()

    def run(self, entity, *values, clock=0, every=MINUTE):
        """Send readings as they are measured, by a clock that is off by so much."""
        alerts = []
        for own in values:
            self.now += every
            alerts += self.send({"entity": entity, "time": self.now + clock, **own})
        return alerts

    def expire(self):
        """One pass. Returns how many histories went."""
        if self.expiry is None:
            kept = KeptFailures(self.options, self.most_healthy, float)
            longer = Longer(duration(self.longer), kept) if self.longer else None
            self.expiry = Expiry(self.shard, duration(self.retain), self.options, longer)
        fleet_time = find_fleet_time(self.shard.progress.leaders.values())
        dropped = sum(self.expiry.expire(fleet_time, self.now))
        self.take_alerts()
        return dropped

    def list_open(self, entity=None):
        return list(map(orjson.loads, self.shard.open_alerts(entity)))

    def list_times(self, entity):
        times = self.shard.recent(entity, 10**6).keys.time.tolist()
        return sorted(time for time in times if not math.isnan(time))

    def take_alerts(self):
        letters = self.shard.outbox
        alerts = [orjson.loads(alert) for letter in letters.values() for _, alert in letter.alerts]
        with self.shard.transaction() as batch:
            self.shard.mark_sent(list(letters), batch)
        self.alerts += alerts
        return alerts


def statuses(alerts):
    return [alert["status"] + " late" * alert.get("late", False) for alert in alerts]


def drop_forecast(alert):
    """The part of an open alert that stays as it was sent."""
    return {name: alert[name] for name in alert if name not in Forecast.__struct_fields__}
