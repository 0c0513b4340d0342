"""The fields that rules read, and the histories that have them."""

from collections.abc import Iterable, Mapping

import numpy as np

from qarma.core.alerts.model import Model
from qarma.core.base.arrays import Flags
from qarma.core.events.mapped import Column
from qarma.core.events.values import fold, fold_cached
from qarma.core.histories.derived.evaluation import is_fixed
from qarma.core.histories.derived.expressions import Field, Node, list_inputs
from qarma.core.histories.derived.plan import define_items
from qarma.core.histories.derived.slots import name_field
from qarma.core.histories.table import Histories
from qarma.core.rules.firing import list_columns


def list_sensors(model: Model) -> list[str]:
    """The fields that the alert rules read, directly or through derived items."""
    options = model.options
    columns = (column for own in model.alert_sets for column in list_columns(own.rules))
    names = list_fields(columns, define_items(options, model.derivation))
    return [name for name in names if not is_fixed(name, options)]


def list_fields(columns: Iterable[Column], derived: Mapping[str, Node]) -> list[str]:
    names = []
    for column in columns:
        if column.item in derived:
            inputs = list_inputs(derived[column.item])
            names += [read.name for read in inputs if isinstance(read, Field)]
        else:
            names.append(name_field(column))
    return list({fold(name): name for name in names}.values())


def find_having(histories: Histories, sensors: Iterable[str]) -> Flags:
    """A row for each sensor, which flags the histories that have it."""
    numbers = {fold(name): number for number, name in enumerate(sensors)}
    having = np.zeros((len(numbers), len(histories)), np.bool_)
    for column in histories.columns if numbers else ():
        if column.item and (number := numbers.get(fold_cached(name_field(column)))) is not None:
            having[number, histories.column(column).rows] = True
    return having
