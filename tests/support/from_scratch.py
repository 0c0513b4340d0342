"""What the search over bit vectors finds in histories that are all in memory."""

from dataclasses import replace

import numpy as np

from qarma.core.alerts.population import WholePopulation
from qarma.core.datasets import DatasetInMemory
from qarma.core.events.mapped import Column
from qarma.core.histories.derived.deriving import derive_everything
from qarma.core.histories.outcomes import Labelled
from qarma.core.mining.budget import Budget
from qarma.core.mining.dimensions import Dimension
from qarma.core.mining.levels import Ladder, Levels
from qarma.core.mining.miner import find_rules
from qarma.core.mining.scope import Item
from qarma.core.mining.thresholds import Criteria
from qarma.core.rules.arrays import RuleArrays
from qarma.core.rules.consequents import make_consequent


def describe(rules):
    """All that rules hold, in no order."""
    beyond = np.nan_to_num(rules.beyond, nan=-1e99).tolist()
    described = {
        rule_id: (
            int(rules.count[n]),
            int(rules.antecedent_count[n]),
            rules.consequents[rules.consequent[n]],
            [beyond[term] for term in rules.terms[rules.starts[n] : rules.starts[n + 1]]],
        )
        for n, rule_id in enumerate(rules.ids.tolist())
    }
    assert len(described) == len(rules)
    return described


def label(histories, options, derivation):
    return Labelled(derive_everything(histories, options.data, derivation).histories, options.data)


def mine_at_levels(labelled, options, number, grid):
    outcomes = labelled.outcomes[number]
    known, positive = labelled.histories.take(outcomes.known), outcomes.positive[outcomes.known]
    items = {
        name: Item([], len(known.rows_with(name)) == len(known), known.rows_with(name))
        for name in grid.items
    }
    for side in grid.sides:
        cells = known.column(column := Column(side.item, side.attr))
        distinct = np.unique(-cells.low if side.upper else cells.high)
        items[side.item].dimensions.append(
            Dimension(column, side.upper, cells, distinct, np.array(side.levels))
        )
    criteria = Criteria.settle(options.mining, len(known), int(positive.sum()))
    criteria = replace(criteria, max_items=grid.max_items, max_bounds=grid.max_bounds)
    ladder = Ladder.of_one(make_consequent(outcomes.target, labelled), np.flatnonzero(positive))
    levels = Levels(number, known, positive, criteria, items, [ladder])
    return find_rules(levels, Budget(options.budget), lambda share: None)


def mine_everything(labelled, options):
    budget, numbers = Budget(options.budget), range(len(options.target))
    populations = (WholePopulation(labelled, number) for number in numbers)
    mined = [own.mine(options.mining, budget, lambda share: None, None) for own in populations]
    return RuleArrays.concat([own.rules for own in mined])


def derive_items(histories, options, in_force=None, is_whole=True):
    data = DatasetInMemory(histories, options)
    derivation = data.derive(in_force, is_whole)
    return data.outline, derivation
