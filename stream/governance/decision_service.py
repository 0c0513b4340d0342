"""The one door to decisions, for the API and the page alike.

A write checks its input against all that was decided before, stores the decision, and returns it
once it is in force. A refusal changes nothing.

`seen` is the number of the latest decision that the caller knows of. A later one about the same
subject is a conflict. Another worker may be storing one just now, so the stored decision says what
was seen too, and the order of the log has the last word.
"""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from typing import cast, get_args

from qarma.core.alerts.model import Model
from qarma.core.base.errors import InputError, QarmaError
from qarma.core.base.lengths import AmbiguousLength, read_length
from qarma.core.events.values import as_name, brief
from qarma.core.governance import decisions as acts
from qarma.core.governance.effective_rules import find_effective_rules
from qarma.core.governance.effects import Effects, compare_rules
from qarma.core.governance.fit import list_differences
from qarma.core.governance.kept_sets import KeptSet
from qarma.core.governance.results import DecisionEntry, Finding
from qarma.core.governance.subjects import ALERT_SET, Subject, find_subject
from qarma.core.histories.targets import parse_target
from qarma.core.options import Options
from qarma.core.rules.arrays import RuleArrays
from qarma.stream.answers.decisions import Trial
from qarma.stream.background import at_most, in_thread, until
from qarma.stream.governance.decision_log import DecisionLog
from qarma.stream.governance.records import Records
from qarma.stream.governance.views import Views
from qarma.stream.governance.wording import tell_conflict
from qarma.stream.kafka.waits import Waits
from qarma.stream.queries.catalog import ID
from qarma.stream.queries.service import Queries
from qarma.stream.refusals import Malformed, Refusal, Unknown

MOST_IN_NOTE, MOST_IN_NAME, MOST_IN_RULE = 2000, 200, 4000  # characters
_UNKNOWN = "unknown"  # as an outcome, it clears the one that was given
OUTCOMES: tuple[str, ...] = (*get_args(Finding), _UNKNOWN)
FORESEEN = ("pin", "unpin", "disable", "enable", "approve", "rollback")
_LONGEST_SNOOZE_DAYS = 366
_KAFKA_SECONDS, _LISTING_SECONDS = 15, 2


class DecisionService(Views):
    def __init__(
        self, options: Options, queries: Queries, decisions: DecisionLog, waits: Waits
    ) -> None:
        super().__init__(queries.rules)
        self._options, self._decisions, self._queries = options.data, decisions, queries
        self.records = Records(options, queries)
        self._limit_wait = partial(waits.limit, _KAFKA_SECONDS)
        self._deciding = asyncio.Lock()
        self.is_open = asyncio.Event()  # set once the worker has read all that is stored

    async def list_learned_sets(self, is_leader: Callable[[], bool]) -> None:
        while True:
            await until(lambda: self._rules.effective.unlisted and is_leader())
            await self._decisions.list_learned_set()

    async def wait_until_current(self) -> None:
        """Before a read: a worker may be starting, and a set is listed just after its remine."""
        async with self._limit_wait():
            await self.is_open.wait()
        async with at_most(_LISTING_SECONDS):
            await until(lambda: not self._rules.effective.unlisted)

    async def find_retired_rule(self, rule_id: str) -> tuple[Model, RuleArrays]:
        """A rule that is neither mined nor in force now, and the model under which to count it."""
        return self.records.prepare_count(await self._find_rule(rule_id))

    async def approve(
        self, candidate: str | None, *, note: str, by: str, seen: int | None
    ) -> DecisionEntry:
        async with self._take_turn(note, by, ALERT_SET, seen):
            return await self._write(self._make_approval(candidate), note, by, seen)

    async def roll_back(
        self, number: int | None, *, note: str, by: str, seen: int | None
    ) -> DecisionEntry:
        async with self._take_turn(note, by, ALERT_SET, seen):
            return await self._write(self._make_rollback(number), note, by, seen)

    async def pin(self, rule_id: str, *, note: str, by: str, seen: int | None) -> DecisionEntry:
        kept = await self._find_rule(rule_id)
        self._require_fit(kept, "this rule")
        target, promised = parse_target(kept.targets[0].name), kept.only_rule.consequent.condition
        if target.op == ">=" and (promised.value or 0) < target.value:
            raise Refusal(f"this rule predicts only {promised.text}, and alerts are for {target}")
        return await self._pin(acts.Pin(await self.records.add_evidence(kept)), note, by, seen)

    async def unpin(self, rule_id: str, *, note: str, by: str, seen: int | None) -> DecisionEntry:
        """The rule, typed or not, then alerts only while the set in force has it."""
        await self._find_rule(rule_id)
        async with self._take_turn(note, by, Subject("rule", rule_id), seen):
            if rule_id not in self._decided.pinned:
                raise Refusal("this rule is not pinned")
            return await self._write(acts.Unpin(rule_id), note, by, seen)

    async def disable(self, rule_id: str, *, note: str, by: str, seen: int | None) -> DecisionEntry:
        kept = await self._find_rule(rule_id)
        async with self._take_turn(note, by, Subject("rule", rule_id), seen):
            if rule_id in self._decided.disabled:
                raise Refusal("this rule is disabled already")
            return await self._write(self._make_disabling(kept), note, by, seen)

    async def enable(self, rule_id: str, *, note: str, by: str, seen: int | None) -> DecisionEntry:
        await self._find_rule(rule_id)
        async with self._take_turn(note, by, Subject("rule", rule_id), seen):
            for _, rule, disabled in self._rules.effective.suppressed:
                if rule.id == rule_id:
                    raise Refusal(
                        f"this rule is left out because it resembles the disabled rule {disabled}; "
                        "enable that one, or pin this one"
                    )
            if rule_id not in self._decided.disabled:
                raise Refusal("this rule is not disabled")
            return await self._write(acts.Enable(rule_id, restores_pin=True), note, by, seen)

    async def try_rule(
        self,
        text: str,
        target: str | None,
        accept: bool = False,
        *,
        note: str = "",
        by: str = "",
        seen: int | None = None,
    ) -> Trial:
        """A typed rule's record on the stored histories. Without `accept`, it decides nothing."""
        _check_text("rule", text, MOST_IN_RULE)
        await self.wait_until_current()
        kept, trial = await self.records.try_text(text, target)
        if accept:
            trial.decision = await self._pin(acts.Pin(kept, is_typed=True), note, by, seen)
        return trial

    async def acknowledge(
        self, alert_id: str, outcome: str | None, *, note: str, by: str, seen: int | None
    ) -> DecisionEntry:
        if outcome not in (None, *OUTCOMES):
            raise Malformed(
                f"the outcome must be {' or '.join(get_args(Finding))}, or {_UNKNOWN} to clear it, "
                f"not {brief(outcome)}"
            )
        entity, rule_ids = await self._find_alert(alert_id)
        found = None if outcome == _UNKNOWN else cast(Finding | None, outcome)
        act = acts.Acknowledge(alert_id, entity, rule_ids, found, outcome == _UNKNOWN)
        async with self._take_turn(note, by, Subject("outcome", alert_id), seen):
            return await self._write(act, note, by, seen)

    async def close(self, alert_id: str, *, note: str, by: str, seen: int | None) -> DecisionEntry:
        """If a rule still fires on the entity, its next reading opens another alert."""
        entity, _ = await self._find_alert(alert_id)
        async with self._take_turn(note, by, Subject("closing", alert_id), seen):
            if not await self._queries.is_alert_open(alert_id, entity):
                raise Refusal(f"the alert {alert_id} is not open")
            entry = await self._write(acts.Close(alert_id, entity), note, by, seen)
        # The worker that has the entity ends the alert, and the answer is to show that.
        with suppress(TimeoutError, QarmaError):
            async with asyncio.timeout(_LISTING_SECONDS):
                while await self._queries.is_alert_open(alert_id, entity):
                    await asyncio.sleep(0.05)
        return entry

    async def snooze(
        self, entity: str, length: str, *, note: str, by: str, seen: int | None
    ) -> DecisionEntry:
        """It may be one that has sent nothing yet, such as a machine that is being installed."""
        name, seconds = read_entity(entity), _read_length(length)
        async with self._take_turn(note, by, Subject("snooze", name), seen):
            act = acts.Snooze(name, math.ceil(time.time() + seconds))
            return await self._write(act, note, by, seen)

    async def unsnooze(self, entity: str, *, note: str, by: str, seen: int | None) -> DecisionEntry:
        name = read_entity(entity)
        async with self._take_turn(note, by, Subject("snooze", name), seen):
            if not self.find_snooze(name):
                raise Refusal(f"{brief(name)} is not snoozed")
            return await self._write(acts.Unsnooze(name), note, by, seen)

    async def foresee(self, action: str, rule_id: str, number: int | None) -> Effects:
        """What one of `FORESEEN` would change, on a rule or with a set. It decides nothing."""
        await self.wait_until_current()
        act: acts.OnRules
        if action == "approve":
            act = self._make_approval(None)
        elif action == "rollback":
            act = self._make_rollback(number)
        else:
            kept = await self._find_rule(rule_id)
            on_rule: dict[str, acts.OnRules] = {
                "pin": acts.Pin(kept),
                "unpin": acts.Unpin(rule_id),
                "disable": self._make_disabling(kept),
                "enable": acts.Enable(rule_id, restores_pin=True),
            }
            act = on_rule[action]
        before, imagined = self._rules.effective, self._decided.imagine(act, time.time())
        after = await in_thread(find_effective_rules, self._rules.learned, imagined, self._options)
        return await in_thread(compare_rules, before, after)

    def _make_approval(self, candidate: str | None) -> acts.Adopt:
        waiting = self._rules.effective.candidate
        if waiting is None:
            raise Refusal("no candidate waits for approval")
        if candidate not in (None, waiting.kept.id):
            raise Refusal(
                f"the candidate is now {waiting.kept.id}, not {brief(candidate)}; look at it "
                "again before you approve"
            )
        return acts.Adopt("approved", waiting.kept, waiting.model.summary.version)

    def _make_rollback(self, number: int | None) -> acts.RollBack:
        sets, current = self._decided.sets, self._decided.current
        if number is None and (number := current.before if current else None) is None:
            raise Refusal("there is no earlier alert set to roll back to")
        if not 1 <= number <= len(sets):
            raise Unknown(f"there is no alert set {number}; `qarma sets` lists them")
        if sets[number - 1] is current:
            raise Refusal(f"alert set {number} is in force already")
        self._require_fit(sets[number - 1].kept, f"alert set {number}")
        return acts.RollBack(number, self._rules.learned.summary.version)

    def _make_disabling(self, kept: KeptSet) -> acts.Disable:
        target = self._rules.effective.kept.find_target(kept.targets[0].asked)
        rule_id = kept.only_rule.id
        return acts.Disable(kept, [r for r in target.rules if r.id != rule_id] if target else [])

    async def _pin(self, act: acts.Pin, note: str, by: str, seen: int | None) -> DecisionEntry:
        async with self._take_turn(note, by, find_subject(act), seen):
            if act.kept.only_rule.id in self._decided.pinned:
                raise Refusal("this rule is pinned already")
            return await self._write(act, note, by, seen)

    async def _find_rule(self, rule_id: str) -> KeptSet:
        async with self._limit_wait():
            await self.is_open.wait()
            return await self.records.find_rule(rule_id)

    async def _find_alert(self, alert_id: str) -> tuple[str, list[str]]:
        """Its entity, and the ids of its rules."""
        async with self._limit_wait():
            await self.is_open.wait()
            if known := self._decided.acknowledgements.get(alert_id):
                return known.entity, known.rules
            if ID.fullmatch(alert_id) and (alert := await self._queries.find_alert(alert_id)):
                return alert.entity, [rule.id for rule in alert.rules]
        raise Unknown(f"no alert that is open, or on record, has the id {brief(alert_id)}")

    def _require_fit(self, kept: KeptSet, what: str) -> None:
        if differences := list_differences(kept, self._options):
            raise Refusal(f"{what} does not fit the service now: {'; '.join(differences)}")

    @asynccontextmanager
    async def _take_turn(
        self, note: str, by: str, subject: Subject | None = None, seen: int | None = None
    ) -> AsyncIterator[None]:
        _check_text("note", note, MOST_IN_NOTE)
        _check_text("name", by, MOST_IN_NAME)
        async with AsyncExitStack() as turn:
            # The limit covers the queue too, or a decision could come long after it was given up.
            async with self._limit_wait("; nothing was decided"):
                await turn.enter_async_context(self._deciding)
                await self.is_open.wait()
                await self._decisions.catch_up()
                await self._decisions.list_learned_set()
            self._refuse_conflict(subject, seen)
            yield
        await self._decisions.wait_for_peers()

    async def _write(
        self,
        act: acts.Act,
        note: str,
        by: str,
        seen: int | None = None,
        if_unchanged: str = "somebody else has just decided the same",
    ) -> DecisionEntry:
        seen_id = None if seen is None else ["", *self._decided.entries][seen]
        async with self._limit_wait("; it may yet be stored, so look at `qarma decisions`"):
            entry = await self._decisions.write(act, note, by, seen_id)
        if entry is None:
            self._refuse_conflict(find_subject(act), seen)
            raise Refusal(if_unchanged)
        return entry

    def _refuse_conflict(self, subject: Subject | None, seen: int | None) -> None:
        if subject is None or seen is None:
            return
        if seen > len(self._decided.entries):
            raise Refusal(f"there is no decision {seen} that you could have seen; look again")
        if other := self._decided.find_conflict(subject, seen, time.time()):
            raise Refusal(tell_conflict(other, self._options.zone))


def _check_text(what: str, text: str, most: int) -> None:
    if len(text) > most:
        raise Malformed(f"the {what} has {len(text):,} characters; the limit is {most:,}")
    try:
        text.encode()
    except UnicodeError:
        raise Malformed(f"the {what} is not valid Unicode") from None


def read_entity(entity: str) -> str:
    """As events name it."""
    try:
        name = as_name(entity)
    except InputError as error:
        raise Malformed(f"the entity {error}") from None
    if name is None:
        raise Malformed(f"{brief(entity)} is no name of an entity")
    return name


def _read_length(length: str) -> float:
    try:
        seconds = read_length(length)
    except AmbiguousLength as question:
        raise Malformed(str(question)) from None
    if seconds and seconds <= _LONGEST_SNOOZE_DAYS * 86400:
        return seconds
    raise Malformed(
        "a snooze lasts for a duration such as 30m, 1h30m or 2 days, of at most "
        f"{_LONGEST_SNOOZE_DAYS} days, not {brief(length)}"
    )
