"""The CSV file of `backtest --risks`."""

import csv
import io
import math
from collections.abc import Iterable, Iterator

import numpy as np

from qarma.core.alerts.risk.forecasts import round_time
from qarma.core.alerts.scoring.backtest import Backtest
from qarma.core.base.arrays import rank_names, sort_rows
from qarma.core.events.times import time_json

_HEADER = ["entity", "time", "risk", "time_left_low", "time_left_high"]
_ROWS_AT_ONCE = 50_000


def list_risk_lines(run: Backtest) -> Iterator[bytes]:
    """A cell is empty where nothing is claimed. With several targets, a last column names each."""
    keys = run.firings.histories.keys
    pairs = zip(run.targets, run.firings.targets, strict=True)
    rated = {result.target: fired.ratings for result, fired in pairs if not result.unusual}
    order, is_named = sort_rows(rank_names(keys.entities)[keys.entity], keys.time), len(rated) > 1
    yield _write([_HEADER + ["target"] * is_named])
    for target, ratings in rated.items():
        for rows in np.array_split(order, len(order) // _ROWS_AT_ONCE + 1):
            columns = (own[rows].tolist() for own in (keys.entity, keys.time, *ratings[:3]))
            yield _write(
                [
                    keys.entities[entity],
                    "" if math.isnan(time) else time_json(time),
                    "" if math.isnan(risk) else f"{risk:.6g}",
                    *("" if math.isnan(end) else round_time(end) for end in ends),
                    *[target] * is_named,
                ]
                for entity, time, risk, *ends in zip(*columns, strict=True)
            )


def _write(rows: Iterable[Iterable[object]]) -> bytes:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
    return text.getvalue().encode()
