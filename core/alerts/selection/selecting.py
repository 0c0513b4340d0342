"""The way into this package: from a target's histories and mined rules to its alert rules."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qarma.core.alerts.model import AlertChange
from qarma.core.alerts.population import Drawn, Population, meets_goal, open_ledger
from qarma.core.alerts.selection.bounds import Antecedent, count_rules, list_antecedents
from qarma.core.alerts.selection.cases import Cases
from qarma.core.alerts.selection.choice import choose_rules
from qarma.core.alerts.selection.limits import Limits
from qarma.core.alerts.selection.revision import MISSES_THE_AIM, Edit, revise_rules
from qarma.core.base.progress import stage
from qarma.core.histories.outcomes import find_hidden_items
from qarma.core.rules.arrays import RuleArrays


class Selected(NamedTuple):
    rules: RuleArrays  # with their exact counts
    changes: list[AlertChange]  # from any in force
    dated: Sequence[str]  # the items that were left out, since they only told the date


def select_rules(
    population: Population, mined: RuleArrays, limits: Limits, in_force: RuleArrays
) -> Selected:
    outline, consequent = population.outline, population.consequent
    hidden = find_hidden_items(outline.histories, outline.options)
    last: tuple[Drawn, Cases] | None = None

    def draw_cases(around: Sequence[Antecedent]) -> Cases:
        nonlocal last
        drawn = population.draw(around)
        if last is None or last[0] is not drawn:
            last, outcomes = None, drawn.outcomes
            weight = None if outcomes.weight is None else outcomes.weight[outcomes.known]
            cases = Cases.of(*drawn.take_known(), hidden, outline.derived, weight)
            last = drawn, replace(cases, ledger=open_ledger(drawn, population, limits.objective))
        return last[1]

    for_target = mined.for_target(consequent.target, consequent.condition)
    with stage(0.98):
        fresh = choose_rules(draw_cases, for_target, hidden, limits)
    antecedents, edits, before = fresh.antecedents, list[Edit](), list_antecedents(in_force)
    if before:
        antecedents, edits = revise_rules(before, fresh, draw_cases(before + antecedents), limits)
    rules = population.count(antecedents)
    # A sample may have flattered a rule, or ranked it wrongly.
    counts = list(zip(rules.count.tolist(), rules.antecedent_count.tolist(), strict=True))
    fit = [number for number, own in enumerate(counts) if limits.admits_rule(*own)]
    fit.sort(key=lambda number: (-counts[number][0] / counts[number][1], -counts[number][0]))
    while not meets_goal(rules.take(np.array(fit, np.int64)), population, limits):
        if (weakest := antecedents[fit.pop()]) in before:
            edits.append(Edit([weakest], [], MISSES_THE_AIM))

    def spell(antecedents: list[Antecedent]) -> RuleArrays:
        cases = draw_cases(before + fresh.antecedents)
        return count_rules(antecedents, cases.histories, cases.positive, consequent)

    changes = [AlertChange.between(spell(e.removed), spell(e.added), e.reason) for e in edits]
    return Selected(rules.take(np.array(fit, np.int64)), changes, fresh.dated)
