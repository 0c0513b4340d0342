"""All that the routes and pages ask of the rule set, the shards and the topics."""

import asyncio
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import msgspec

from qarma.core.alerts.alert_states import AlertState
from qarma.core.alerts.messages import Alert
from qarma.core.alerts.model import AlertSet, Model
from qarma.core.alerts.options import AlertOptions
from qarma.core.alerts.scoring.live_scores import LiveScores, score_since_in_force
from qarma.core.alerts.scoring.sent_alerts import StoredFailures, gather_failures
from qarma.core.alerts.unusual.patience import find_patience
from qarma.core.events.times import as_time, time_json
from qarma.core.events.values import plain
from qarma.core.histories.options import DataOptions
from qarma.core.histories.table import Histories
from qarma.core.rules.arrays import RuleArrays
from qarma.core.rules.conditions import Condition
from qarma.core.rules.firing import list_columns
from qarma.core.rules.rendered import CurrentCounts, Distribution, LiveRecord
from qarma.stream.answers.alerts import History, ListedAlert, read_sent_alert
from qarma.stream.answers.dead_letters import DeadLetter, read_dead_letter
from qarma.stream.background import in_thread
from qarma.stream.kafka.clients import Clients
from qarma.stream.kafka.reader import Reader
from qarma.stream.membership.roster import Roster
from qarma.stream.queries.cache import Query, QueryCache, Result
from qarma.stream.queries.catalog import Catalog
from qarma.stream.queries.past_alerts import PastAlerts
from qarma.stream.queries.scanning import Scan, Scanner
from qarma.stream.refusals import Unknown
from qarma.stream.shards.access import ShardAccess, ShardUnavailable
from qarma.stream.shards.published_rules import PublishedRules

_Message = TypeVar("_Message", ListedAlert, DeadLetter)

_KAFKA_SECONDS = 5
# The alerts topic has no index, so a search for an id that is not there must end somewhere.
MOST_SEARCHED = 50_000
_SEARCHED_AT_ONCE = 2000


class _Identified(msgspec.Struct):
    id: str


_read_id = msgspec.json.Decoder(_Identified).decode


class RuleCounts(NamedTuple):
    current: CurrentCounts
    distributions: list[Distribution]


class Queries(QueryCache):
    """A method that returns a `Query` starts nothing: give it to `answer`, or to `latest`."""

    def __init__(
        self,
        options: AlertOptions,
        labels: Mapping[str, str],
        rules: PublishedRules,
        roster: Roster,
        access: ShardAccess,
        clients: Clients,
        past_alerts: PastAlerts,
    ) -> None:
        super().__init__()
        self.rules, self.labels, self.scanner = rules, labels, Scanner(access, roster, rules)
        self._generalize, self._roster, self._access = options.generalize, roster, access
        self.past_alerts, self._clear_after = past_alerts, options.clear_after
        self._clients, self._waits = clients, clients.waits
        self._reader, self._reading = clients.make_reader(), asyncio.Lock()

    async def close(self) -> None:
        await self._reader.close()

    async def catalog(self) -> Catalog:
        model = self.rules.model
        return await self.answer(
            Query("catalog", partial(in_thread, Catalog, model, self.labels), model)
        )

    def current(self, model: Model, rules: RuleArrays) -> Query[list[CurrentCounts]]:
        key = ("current", rules.ids.tobytes())
        if not len(rules):
            return _known(key, [])
        return self.scanner.query(
            key, _narrow(model, rules), lambda scan: scan.recounter.current(rules)
        )

    def rule_counts(self, model: Model, rule: RuleArrays) -> Query[RuleCounts]:
        def count(scan: Scan) -> RuleCounts:
            return RuleCounts(scan.recounter.current(rule)[0], scan.recounter.distributions(rule))

        return self.scanner.query(("rule", rule.ids.tobytes()), _narrow(model, rule), count)

    def live_records(self) -> Query[dict[tuple[str, str], LiveRecord]]:
        """By target and id: each alert rule's record since it began to alert."""
        model = self.rules.model
        if not (alerting := _list_predicting(model)):
            return _known("records", {})

        def count(scan: Scan) -> dict[tuple[str, str], LiveRecord]:
            return {
                (own.target, rule_id): record
                for own in alerting
                for rule_id, record in zip(
                    own.rules.hex_ids,
                    scan.recounter.since_published(
                        own.rules, own.since, own.number, self._generalize
                    ),
                    strict=True,
                )
            }

        return self.scanner.query("records", _narrow(model), count)

    def live_scores(self) -> Query[dict[str, LiveScores]]:
        """By target, for those that have alert rules: the scores since their set took effect."""
        model = self.rules.model
        if not (alerting := _list_predicting(model)):
            return _known("scores", {})

        def score(scan: Scan) -> dict[str, LiveScores]:
            how = model.options, self._generalize, self.labels
            return {own.target: score_since_in_force(scan.blocks(), own, *how) for own in alerting}

        key = ("scores", *(own.rules.ids.tobytes() for own in alerting))
        return self.scanner.query(key, _narrow(model), score)

    def stored_failures(self, options: DataOptions) -> Query[StoredFailures]:
        """`options` are the service's, which the model lacks until the first remine."""
        if not options.target:
            return _known("failures", StoredFailures([], {}))
        model = self.rules.model
        summary = msgspec.structs.replace(model.summary, options=options.as_text())
        return self.scanner.query(
            "failures",
            replace(_narrow(model), summary=summary),
            lambda scan: gather_failures(scan.read_as_arrived(), options),
        )

    def count_clear(self, alert: Alert) -> int:
        """The histories at a resolved alert's end on which it did not fire."""
        fleet = self.rules.model.derivation.fleet
        if not (fleet and alert.departures):
            return self._clear_after
        return max(self._clear_after, find_patience(AlertState(), as_time(alert.time), fleet.step))

    async def read_sent_alerts(self, count: int) -> list[ListedAlert]:
        return await self._read_last("alerts", count, read_sent_alert)

    async def read_dead_letters(self, count: int) -> list[DeadLetter]:
        return await self._read_last("dead-letter", count, read_dead_letter)

    async def _read_last(
        self, topic: str, count: int, read: Callable[[bytes], _Message | None]
    ) -> list[_Message]:
        """The newest first, each with the time it was sent."""
        if self._waits.is_unanswered or not self._roster.shard_count:
            raise ShardUnavailable(self._waits.problem)
        try:
            async with asyncio.timeout(_KAFKA_SECONDS), self._reading:
                records = await self._reader.tail(topic, count)
        except TimeoutError:
            raise ShardUnavailable("Kafka did not answer in time") from None
        found = []
        for record in records:
            if message := read(record.value or b""):
                message.sent = str(time_json(record.timestamp / 1000))
                found.append(message)
        return found

    async def find_alert(self, alert_id: str) -> Alert | None:
        """The archive may be behind, so only its word that an alert has resolved is the last."""
        archived = self.past_alerts.find(alert_id)
        if archived and archived.status == "resolved":
            return archived
        return await self._search_alerts(alert_id, lambda alert: alert.id == alert_id) or archived

    async def is_alert_open(self, alert_id: str, entity: str) -> bool:
        return any(a.id == alert_id for a in await self._access.fetch_open_alerts(entity))

    async def list_open_ids(self) -> set[str]:
        return {_read_id(packed).id for packed in await self._access.fetch_packed_alerts()}

    async def find_alert_raised_by(self, rule_id: str) -> Alert | None:
        return await self._search_alerts(rule_id, lambda a: any(r.id == rule_id for r in a.rules))

    async def _search_alerts(self, word: str, is_wanted: Callable[[Alert], bool]) -> Alert | None:
        """Among the open ones, and then in the alerts topic."""
        if still_open := next(filter(is_wanted, await self._access.fetch_open_alerts()), None):
            return still_open
        async with self._clients.make_reader() as reader:
            for partition in await reader.partitions("alerts"):
                if found := await _search_backwards(reader, partition, word.encode(), is_wanted):
                    return found
        return None

    async def fetch_histories(self, entity: str, limit: int) -> Histories:
        if len(entity) <= 1000 and (own := await self._access.fetch_histories(entity, limit or 1)):
            return own
        raise Unknown("no history of this entity is stored")

    async def list_histories(self, entity: str, limit: int) -> list[History]:
        histories = await self.fetch_histories(entity, limit)
        shown = [History(time_json(moment), {}) for moment in histories.keys.time.tolist()]
        for item, columns in histories.items.items():
            for column in columns:
                name = Condition(self.labels.get(item, item), column.attr).name
                for row, low, high in zip(
                    *(a.tolist() for a in histories.column(column)), strict=True
                ):
                    value = plain(high) if low == high else [plain(low), plain(high)]
                    shown[row].values[name] = value if column.attr else True
        return shown[:limit]


async def _search_backwards(
    reader: Reader, partition: int, word: bytes, is_wanted: Callable[[Alert], bool]
) -> Alert | None:
    first, end = await reader.bounds("alerts", partition)
    for stop in range(end, max(first, end - MOST_SEARCHED), -_SEARCHED_AT_ONCE):
        records = reader.read("alerts", partition, max(first, stop - _SEARCHED_AT_ONCE), stop)
        for message in reversed([r.value async for r in records if word in (r.value or b"")]):
            if (alert := read_sent_alert(message)) and is_wanted(alert):
                return alert
    return None


def _list_predicting(model: Model) -> list[AlertSet]:
    """Rules for what is unusual promise no failure, so only the answers to alerts judge them."""
    options = model.options
    return [
        own for own in model.alert_sets if len(own.rules) and not options.is_unusual(own.number)
    ]


def _narrow(model: Model, *others: RuleArrays) -> Model:
    """Without the items for what is unusual that no rule to be counted needs."""
    rules = [*(own.rules for own in _list_predicting(model)), *others]
    items = {column.item for own in rules for column in list_columns(own)}
    return replace(model, derivation=model.derivation.watching_only(items))


def _known(key: Hashable, answer: Result) -> Query[Result]:
    """Where there is nothing to count, the shards need not be there."""
    return Query(key, lambda: asyncio.sleep(0, answer))
