"""The records of rules that are not in force: the candidate's, a typed one's, a retired one's."""

from dataclasses import replace

import msgspec

from qarma.core.alerts.messages import Alert
from qarma.core.alerts.model import AlertChange, AlertSet, Model
from qarma.core.base.errors import InputError, suggestion
from qarma.core.events.mapped import Column
from qarma.core.events.times import time_json
from qarma.core.events.values import brief
from qarma.core.governance.decision_state import show_time
from qarma.core.governance.kept_sets import (
    KeptRule,
    KeptSet,
    KeptTarget,
    find_target,
    join_derivations,
)
from qarma.core.governance.likeness import resembles
from qarma.core.governance.trials import (
    CountedRule,
    resolve_rule,
    score_in_shadow,
    try_conditions,
)
from qarma.core.governance.typed_rules import parse_rule
from qarma.core.histories.outcomes import is_evidence
from qarma.core.histories.screening.corrections import Withdrawal
from qarma.core.histories.screening.failures import list_failures
from qarma.core.histories.table import Histories
from qarma.core.histories.targets import parse_target
from qarma.core.options import Options
from qarma.core.rules.arrays import Consequent, RuleArrays
from qarma.core.rules.conditions import Condition
from qarma.core.rules.recounts import slim_for_labelling
from qarma.stream.answers.decisions import Candidate, CandidateTarget, Trial
from qarma.stream.background import in_thread
from qarma.stream.queries.cache import Query
from qarma.stream.queries.catalog import ID, find_number
from qarma.stream.queries.scanning import Scan
from qarma.stream.queries.service import Queries
from qarma.stream.refusals import Malformed, Refusal, Unknown


class Records:
    def __init__(self, options: Options, queries: Queries) -> None:
        self._options, self._labels, self._rules = options, queries.labels, queries.rules
        self._queries, self._scanner = queries, queries.scanner

    async def find_rule(self, rule_id: str) -> KeptSet:
        """Any rule for a target that is mined, proposed or in force, or that ever was in force."""
        if ID.fullmatch(rule_id):
            effective = self._rules.effective
            for kept in (effective.kept, KeptSet.of(self._rules.learned)):
                for target, rule in kept.list_rules():
                    if rule.id == rule_id:
                        return kept.narrow_to(target, rule)
            found = await in_thread(_find_mined, self._rules.learned, rule_id)
            if found := found or self._rules.decided.known_rules.get(rule_id):
                return found
            # The alerts of an earlier release may name rules that no decision holds.
            if alert := await self._queries.find_alert_raised_by(rule_id):
                return self._recover_rule(alert, rule_id)
        raise Unknown(f"no rule has the id {brief(rule_id)}; `qarma sets` lists the alert rules")

    def _recover_rule(self, alert: Alert, rule_id: str) -> KeptSet:
        written = next(rule for rule in alert.rules if rule.id == rule_id)
        conditions, then = [each.condition for each in written.antecedent], written.then.condition
        count, fired = written.count, written.antecedent_count
        total = round(count / written.support) if written.support else fired
        positives = round((written.confidence or 0) / written.lift * total) if written.lift else 0
        rule = KeptRule(conditions, Consequent(then, positives, total, 0), count, fired)
        number = self._match_target(alert.target)
        asked = alert.target if number is None else str(self._options.alert_targets[number])
        target, model = KeptTarget(alert.target, asked, [rule]), self._rules.model
        return KeptSet(self._options.as_text(), model.derivation, []).narrow_to(target, rule)

    def prepare_count(self, kept: KeptSet) -> tuple[Model, RuleArrays]:
        """A rule, and the model under which to count it."""
        number = find_target(kept.targets[0].asked, self._options.alert_targets)
        return self._make_model(kept), kept.only_rule.to_arrays(-1 if number is None else number)

    def query_candidate(self) -> Query[Candidate] | None:
        effective, generalize = self._rules.effective, self._options.generalize
        if effective.candidate is None:
            return None
        model, name = effective.candidate.model, effective.candidate.kept.id
        in_force = {alert_set.number: alert_set.rules for alert_set in effective.model.alert_sets}

        def describe(scan: Scan, proposed: AlertSet) -> CandidateTarget:
            before = in_force.get(proposed.number, RuleArrays.concat([]))
            change = AlertChange.between(before, proposed.rules, "")
            return CandidateTarget(
                proposed.target,
                show_time(proposed.in_force_since) if len(proposed.rules) else None,
                proposed.list_rules(self._labels),
                change.added,
                change.removed,
                proposed.warnings,
                *score_in_shadow(scan.blocks, proposed, before, model.options, generalize),
                note=_tell_of_normal(proposed, model, effective.model),
            )

        def score(scan: Scan) -> Candidate:
            targets = [describe(scan, proposed) for proposed in model.alert_sets]
            return Candidate(name, model.summary.version, targets)

        return self._scanner.query(("candidate", name), effective.model, score)

    async def try_text(self, text: str, target: str | None) -> tuple[KeptSet, Trial]:
        """A typed rule as it would be kept, and its record."""
        try:
            typed = parse_rule(text)
        except InputError as error:
            raise Malformed(str(error)) from None
        number, model = self.choose_target(target, typed.target), self._make_model()

        def resolve(scan: Scan) -> tuple[list[Condition], Model]:
            try:
                return resolve_rule(scan.blocks, typed.clauses, model, self._labels)
            except InputError as error:
                raise Malformed(str(error)) from None

        def count(scan: Scan) -> CountedRule:
            return try_conditions(scan.blocks, conditions, model, number, self._options.generalize)

        conditions, model = await self._scanner.count_now(model, resolve)
        for item, attr, *_ in conditions:
            if not is_evidence(Column(item, attr), self._options):
                raise Malformed(f"{item} is a target, so a rule cannot ask about it")
        # On the same copy of the store, unless the rule has brought derived items of its own.
        counting = self._scanner.query(("typed", number, *conditions), model, count)
        trial = await self._queries.answer(counting)
        kept = KeptSet(model.summary.options, model.derivation, [])
        kept = kept.narrow_to(trial.target, trial.target.rules[0])
        (rule,) = trial.target.to_alert_set(number, {}, 0.0).list_rules(self._labels)
        scores = trial.record, trial.in_force, trial.with_rule
        return kept, Trial(rule, trial.target.name, *scores, self._list_warnings(trial))

    async def add_evidence(self, kept: KeptSet) -> KeptSet:
        """Count the distinct failures behind a rule that has not been an alert rule."""
        rule, number = kept.only_rule, find_target(kept.targets[0].asked, self._options.target)
        if rule.evidence or number is None:
            return kept
        model = self._make_model(kept)
        trial = await self._scanner.count_now(
            model, lambda scan: try_conditions(scan.blocks, rule.conditions, model, number, False)
        )
        counted = msgspec.structs.replace(rule, evidence=trial.target.rules[0].evidence)
        return kept.narrow_to(trial.target, counted)

    async def list_failures(self, entity: str, number: int) -> list[Withdrawal]:
        """Those with a time, the earliest first."""

        def gather(scan: Scan) -> list[Withdrawal]:
            own = (
                block.of_entity(entity) for block in scan.blocks() if entity in block.keys.entities
            )
            slim = Histories.concat(slim_for_labelling(part, self._options) for part in own)
            return list_failures(slim, self._options.target[number], self._options)

        return await self._scanner.count_now(self._make_model(), gather)

    def _list_warnings(self, trial: CountedRule) -> list[str]:
        rule, record, warnings = trial.target.rules[0], trial.record, []
        if not trial.target.histories:
            warnings.append(
                "no stored history has a known outcome yet, so check its names yourself"
            )
        elif not rule.antecedent_count:
            warnings.append("it has never fired on a stored history whose outcome is known")
        elif record.fp > record.tp:
            warnings.append("it has been wrong more often than right")
        for item, _, least, most, _ in rule.conditions:
            if least is not None and most is not None and least > most:
                warnings.append(f"no single reading of {item} can meet both of its bounds")
        for disabled in self._rules.decided.disabled.values():
            if resembles(rule, disabled.kept.only_rule, disabled.spared):
                warnings.append(f"it resembles the disabled rule {disabled.kept.only_rule.text}")
        return warnings

    def choose_failure(self, name: str | None) -> int:
        if self._options.is_unusual(number := self.choose_target(name)):
            kinds = ", ".join(map(str, self._options.target))
            raise Malformed(f"{name} is no kind of failure; the service has {kinds}")
        return number

    def choose_target(self, *named: str | None) -> int:
        """What is unusual must be named."""
        targets = list(map(str, self._options.target))
        if not targets:
            raise Refusal("this needs the service to be started with --target")
        numbers = set()
        for name in filter(None, named):
            if (number := self._match_target(name)) is None:
                hint = suggestion(name, targets) or f"; it has {', '.join(targets)}"
                raise Malformed(f"the service has no target {brief(name)}{hint}")
            numbers.add(number)
        if len(numbers or targets) > 1:
            raise Malformed(f"say which one target this is for: {' or '.join(targets)}")
        return min(numbers, default=0)

    def _match_target(self, name: str) -> int | None:
        """By the name in --target or, since a rule's text adds or lacks a level, by its item."""
        targets = self._options.alert_targets
        try:
            wanted = parse_target(name)
        except ValueError:
            return None
        if (number := find_target(wanted, targets)) is not None:
            return number
        alike = [
            number
            for number, target in enumerate(targets)
            if find_target(wanted.item, [target.item]) == 0 and not (wanted.op and target.op)
        ]
        return alike[0] if len(alike) == 1 else None

    def _make_model(self, kept: KeptSet | None = None) -> Model:
        """The model in force, under the service's settings, and with a rule's derived items."""
        model = self._rules.model
        summary = msgspec.structs.replace(model.summary, options=self._options.as_text())
        brought = [kept.bring_items(self._options)] if kept else []
        derivation = join_derivations([model.derivation, *brought])
        return replace(model, summary=summary, derivation=derivation)


def _tell_of_normal(proposed: AlertSet, candidate: Model, in_force: Model) -> str | None:
    new, old = candidate.derivation.fleet, in_force.derivation.fleet
    if not (new and candidate.options.is_unusual(proposed.number)) or (old and old.id == new.id):
        return None
    ends = map(time_json, (new.period.since, new.period.until))
    return "what is normal was learned again" + (
        ", from {} to {}".format(*ends) if new.step else ""
    )


def _find_mined(model: Model, rule_id: str) -> KeptSet | None:
    if (number := find_number(model.rules, rule_id)) is None:
        return None
    rule = KeptRule.of(model.rules, number)
    if rule.consequent.target < 0:
        raise Refusal("this rule is for no target, so it cannot alert")
    asked = str(model.options.target[rule.consequent.target])
    names = [s.target for s in model.alert_sets if s.number == rule.consequent.target]
    target = KeptTarget(names[0] if names else asked, asked, [rule])
    return KeptSet(model.summary.options, model.derivation, []).narrow_to(target, rule)
