"""The consequent that stands for a target."""

from qarma.core.events.mapped import VALUE
from qarma.core.histories.outcomes import Labelled
from qarma.core.histories.targets import Target
from qarma.core.rules.conditions import Condition


def make_consequent(target: Target, labelled: Labelled) -> Condition:
    """Spell the target as the histories do."""
    options = labelled.options
    columns = target.columns(labelled.histories.columns, options.attr)
    if target.op is None:
        return Condition(columns[0].item if columns and "=" in target.item else target.item)
    item, attr = columns[0][:2] if columns else (target.item, options.attr or VALUE)
    bound = {">=": "min", "<=": "max", "=": "equals"}[target.op]
    return Condition(item, attr, **{bound: target.value})
