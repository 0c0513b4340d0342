"""Where a selection starts: the best mined rules, and the sides that are worth a bound."""

from typing import NamedTuple

import numpy as np

from qarma.core.alerts.selection.bounds import Antecedent, Side, make_antecedent
from qarma.core.alerts.selection.cases import Cases
from qarma.core.mining.dimensions import measure_evidence
from qarma.core.rules.arrays import RuleArrays

_MOST_SEEDS = 60  # each is rated again whenever a rule is sought
_MOST_COLUMNS = 64  # every climb reads them all
_ENOUGH_HEALTHY = 100_000  # to rank the columns
_LEADING_SEEDS = 5  # their columns are searched even if each alone tells nothing


class Seed(NamedTuple):
    antecedent: Antecedent
    hits: int


def choose_seeds(mined: RuleArrays) -> list[Seed]:
    """The best rule on each set of items, by its hits times its confidence."""
    if not len(mined):
        return []
    marks = np.array([c._replace(min=None, max=None).digest(b"if") for c in mined.conditions], "u8")
    itemset = np.add.reduceat(marks[mined.terms], mined.starts[:-1])
    order = np.argsort(-mined.count * mined.measure("confidence"), kind="stable")
    best = order[np.sort(np.unique(itemset[order], return_index=True)[1])][:_MOST_SEEDS]
    return [Seed(make_antecedent(mined.antecedent(n)), int(mined.count[n])) for n in best.tolist()]


def rank_sides(cases: Cases, seeds: list[Seed], hidden: set[str]) -> dict[Side, float]:
    """The sides of the columns that tell most of the target, each with its column's evidence."""
    histories, positive, evidence = cases.histories, cases.positive, {}
    if (stride := len(histories) // _ENOUGH_HEALTHY) > 1:
        kept = positive | ((cases.digest >> np.uint64(32)) % np.uint64(stride) == 0)
        histories, positive = histories.take(kept), positive[kept]
    for item, columns in histories.items.items():
        if item in hidden or np.count_nonzero(positive[histories.rows_with(item)]) < 2:
            continue
        attrs = [column.attr for column in columns if column.attr]
        may_lack = len(histories.rows_with(item)) < len(histories) and item not in cases.derived
        for attr in attrs + [""] * may_lack:
            evidence[item, attr] = max(
                measure_evidence(*side.read(histories), positive)
                for side in _list_sides(item, attr)
            )
    leading = {side[:2] for seed in seeds[:_LEADING_SEEDS] for side in seed.antecedent}
    ranked = sorted(evidence, key=lambda column: (column not in leading, -evidence[column]))
    return {
        side: evidence[column]
        for column in sorted(ranked[:_MOST_COLUMNS])
        for side in _list_sides(*column)
    }


def _list_sides(item: str, attr: str) -> list[Side]:
    return [Side(item, attr), Side(item, attr, upper=True)] if attr else [Side(item, attr)]
