"""What the scikit-learn estimators share: from `X` to histories."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.utils.validation import check_array, validate_data

from qarma.core.base.arrays import Ints
from qarma.core.base.errors import InputError
from qarma.core.events.frames import make_table
from qarma.core.events.table_mapping import map_tables
from qarma.core.events.tables import Table
from qarma.core.histories.grouping import group, make_history_keys
from qarma.core.histories.table import Histories
from qarma.core.options import Options

Names = str | Sequence[str] | None


def read_table(estimator: Any, X: Any, *, is_training: bool) -> Table:
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(X, pandas.DataFrame) and not X.empty:
        validate_data(estimator, X, reset=is_training, skip_check_array=True)
        if hasattr(estimator, "feature_names_in_") and list(X) == list(estimator.feature_names_in_):
            return make_table(X, None)
        X = check_array(X, ensure_all_finite="allow-nan")
    else:
        X = validate_data(estimator, X, reset=is_training, ensure_all_finite="allow-nan")
    return make_table(np.asarray(X), list(getattr(estimator, "feature_names_in_", ())))


def group_rows(table: Table, options: Options, is_training: bool) -> tuple[Histories, Ints]:
    """Also returns each row's history: rows of one entity and time share theirs."""
    left_out: list[str] = []
    events = map_tables([table], options, left_out.append, strict=is_training)
    if len(events) < table.length:
        raise InputError(f"every row of X must be a whole event, but in {left_out[0]}")
    return group(events, options), make_history_keys(events, options).distinct()[1]
