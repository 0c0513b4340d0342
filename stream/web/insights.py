"""What the routes show, gathered from the rule set, the shards and the topics."""

import asyncio
import time
from collections.abc import Callable, Hashable, Mapping
from contextlib import closing
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np
import orjson
from msgspec import to_builtins

from qarma.core.alerts.model import AlertSet, Model
from qarma.core.alerts.options import AlertOptions
from qarma.core.alerts.scoring.live_scores import LiveScores, score_since_in_force
from qarma.core.base.arrays import Ints
from qarma.core.events.times import time_json
from qarma.core.events.values import plain
from qarma.core.histories.derived.deriving import derive_everything
from qarma.core.histories.derived.plan import derives_anything
from qarma.core.histories.table import Histories
from qarma.core.rules.conditions import Condition
from qarma.core.rules.recounts import CurrentCounts, Recounter
from qarma.state.snapshot import Snapshot, read_snapshot
from qarma.stream.background import in_thread
from qarma.stream.kafka.clients import Clients
from qarma.stream.membership.roster import Roster
from qarma.stream.shards.access import ShardAccess, ShardUnavailable
from qarma.stream.shards.published_rules import PublishedRules
from qarma.stream.web.catalog import Catalog
from qarma.stream.web.responses import Problem

Result = TypeVar("Result")

# Counting afresh may take about a tenth of the time, however many pages are open.
_REST_PER_SECOND_OF_WORK = 10
_KAFKA_SECONDS = 5


class Insights:
    def __init__(
        self,
        options: AlertOptions,
        labels: Mapping[str, str],
        rules: PublishedRules,
        roster: Roster,
        access: ShardAccess,
        clients: Clients,
    ) -> None:
        self._generalize, self._labels = options.generalize, labels
        self.rules, self._roster, self._access = rules, roster, access
        self._clients, self._reader = clients, clients.make_reader()
        self._catalog = Catalog(rules.model, labels)
        self._cataloguing, self._counting, self._reading = (asyncio.Lock() for _ in range(3))
        self._snapshot: tuple[Snapshot, Recounter] | None = None
        self._counted: dict[Hashable, Any] = {}
        self._stamp: tuple[Model | None, int, int] = (None, 0, 0)
        self._fresh_until = 0.0

    async def close(self) -> None:
        await self._reader.close()

    async def catalog(self) -> Catalog:
        async with self._cataloguing:
            if self._catalog.model is not self.rules.model:
                self._catalog = await in_thread(Catalog, self.rules.model, self._labels)
            return self._catalog

    async def current(self, catalog: Catalog, chosen: Ints) -> list[CurrentCounts]:
        if not len(chosen):
            return []
        rules = catalog.rules.take(chosen)
        return await self._count(catalog, chosen.tobytes(), lambda counter: counter.current(rules))

    async def rule(self, rule_id: str) -> dict[str, Any]:
        catalog = await self.catalog()
        if (number := catalog.find(rule_id)) is None:
            raise Problem(404, "the current rule set has no rule with this id")
        chosen = np.array([number])
        spread = await self._count(
            catalog, rule_id, lambda counter: counter.distributions(catalog.rules.take(chosen))
        )
        rule: dict[str, Any] = to_builtins(catalog.renderer(chosen).objects()[0])
        return rule | {
            "alerting": rule_id in catalog.alerting_ids,
            "current": (await self.current(catalog, chosen))[0],
            "distributions": to_builtins(spread),
        }

    async def targets(self) -> list[dict[str, Any]]:
        catalog = await self.catalog()
        return [
            {
                "target": alert_set.target,
                "message": alert_set.message,
                "rules": await self._list_alert_rules(catalog, alert_set),
                "derived": catalog.derived,
                **await self._score_alert_set(catalog, alert_set),
            }
            for alert_set in catalog.model.alert_sets
        ]

    async def alert_rules(self) -> list[dict[str, Any]]:
        """The rules of all targets, as `targets` lists them."""
        catalog = await self.catalog()
        return [
            rule
            for alert_set in catalog.model.alert_sets
            for rule in await self._list_alert_rules(catalog, alert_set)
        ]

    async def _list_alert_rules(
        self, catalog: Catalog, alert_set: AlertSet
    ) -> list[dict[str, Any]]:
        if not len(alert_set.rules):
            return []
        count = partial(
            Recounter.since_published,
            rules=alert_set.rules,
            since=alert_set.since,
            target=alert_set.number,
            generalize=self._generalize,
        )
        records = await self._count(catalog, alert_set.number, count)
        rules = zip(
            to_builtins(alert_set.list_rules(catalog.labels)),
            alert_set.since,
            to_builtins(records),
            strict=True,
        )
        return [r | {"published": time_json(t), "since_published": s} for r, t, s in rules]

    async def _score_alert_set(self, catalog: Catalog, alert_set: AlertSet) -> dict[str, Any]:
        if not len(alert_set.rules):
            warnings = [warning.to_json() for warning in alert_set.warnings]
            return {"in_force_since": None, "scores": None, "warnings": warnings}

        def score(counter: Recounter) -> LiveScores:
            options, labels = catalog.model.options, catalog.labels
            return score_since_in_force(
                counter.blocks(), alert_set, options, self._generalize, labels
            )

        scored = await self._count(catalog, ("scores", alert_set.number), score)
        return {"in_force_since": time_json(alert_set.in_force_since), **to_builtins(scored)}

    async def _count(
        self, catalog: Catalog, key: Hashable, count: Callable[[Recounter], Result]
    ) -> Result:
        # Shielded, so that a page that stops waiting finds the answer at its next refresh.
        return await asyncio.shield(self._count_in_turn(catalog, key, count))

    async def _count_in_turn(
        self, catalog: Catalog, key: Hashable, count: Callable[[Recounter], Result]
    ) -> Result:
        async with self._counting:
            started, reports = time.monotonic(), self._roster.gather_reports().values()
            stamp = (
                catalog.model,
                self._roster.count_events(),
                sum(r.histories for r in reports),
            )
            is_due = stamp != self._stamp and (
                stamp[0] is not self._stamp[0] or started > self._fresh_until
            )
            if self._snapshot is None or is_due:
                snapshot = await self._take_snapshot(catalog.model)
                blocks = partial(read_snapshot, snapshot.file.fileno())
                counter = await in_thread(Recounter.of, blocks, catalog.model.options)
                if self._snapshot:
                    self._snapshot[0].close()
                self._snapshot, self._stamp, self._counted = (snapshot, counter), stamp, {}
                self._fresh_until = started
            if key not in self._counted:
                if len(self._counted) > 100:
                    self._counted.clear()
                self._counted[key] = await in_thread(count, self._snapshot[1])
            self._fresh_until += (time.monotonic() - started) * _REST_PER_SECOND_OF_WORK
            return cast(Result, self._counted[key])

    async def _take_snapshot(self, model: Model) -> Snapshot:
        """With the derived items that the rules speak of."""
        snapshot, options = await self._access.take_snapshot(), model.options
        if not derives_anything(options, model.derivation):
            return snapshot
        with closing(snapshot):
            return await in_thread(
                snapshot.transform,
                lambda shard: derive_everything(shard, options, model.derivation).histories,
            )

    async def tail(self, topic: str, count: int) -> list[dict[str, Any]]:
        """The latest JSON objects in one of our topics, each with the time it was sent."""
        waits = self._clients.waits
        if waits.is_unanswered or not self._roster.shard_count:
            raise ShardUnavailable(waits.problem)
        try:
            async with asyncio.timeout(_KAFKA_SECONDS), self._reading:
                records = await self._reader.tail(topic, count)
        except TimeoutError:
            raise ShardUnavailable("Kafka did not answer in time") from None
        found = []
        for record in records:
            try:
                found.append(
                    orjson.loads(record.value) | {"sent": time_json(record.timestamp / 1000)}
                )
            except (ValueError, TypeError):  # somebody else's message
                continue
        return found

    async def alerts(self, entity: str | None, limit: int) -> dict[str, Any]:
        still_open = await self._access.fetch_open_alerts(entity)
        still_open.sort(key=lambda alert: str(alert["time"]).rjust(32), reverse=True)
        recent = await self.tail("alerts", limit if entity is None else 1000)
        recent = [a for a in recent if "rules" in a and entity in (None, a.get("entity"))]
        return {"open_total": len(still_open), "open": still_open[:limit], "recent": recent[:limit]}

    async def histories(self, entity: str, limit: int) -> Histories:
        histories = (
            await self._access.fetch_histories(entity, max(limit, 1))
            if len(entity) <= 1000
            else None
        )
        if not histories:
            raise Problem(404, "no history of this entity is stored")
        return histories

    async def entity(self, entity: str, limit: int) -> dict[str, Any]:
        histories = await self.histories(entity, limit)
        shown: list[dict[str, Any]] = [
            {"time": time_json(moment), "values": {}} for moment in histories.keys.time.tolist()
        ]
        for item, columns in histories.items.items():
            for column in columns:
                name = Condition(self._labels.get(item, item), column.attr).name
                for row, low, high in zip(
                    *(a.tolist() for a in histories.column(column)), strict=True
                ):
                    value = plain(high) if low == high else [plain(low), plain(high)]
                    shown[row]["values"][name] = value if column.attr else True
        return {
            "entity": entity,
            "histories": shown[:limit],
            "alerts": await self._access.fetch_open_alerts(entity),
        }
