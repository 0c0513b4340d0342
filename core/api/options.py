"""The options of the command line, typed for Python programs."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from datetime import date
from decimal import Decimal
from fractions import Fraction
from typing import Literal, TypedDict

from qarma.core.files.options import FileOptions
from qarma.core.options import Options

_Exact = float | str | Decimal | Fraction | None
_Names = str | Sequence[str]


class MineOptions(TypedDict, total=False):
    entity: _Names
    time: _Names
    item: _Names
    ignore: _Names
    date_order: Literal["dmy", "mdy", "serial"] | None
    time_of_day: _Names
    timezone: str | None
    failure_end: str | None
    envelope: Literal["telegraf", "influx", "cloudevents", "connect", "debezium"] | None
    name_by_measurement: bool
    events_in: str | None
    tag: _Names
    value: _Names
    quality: _Names
    good: str | int | Sequence[str | int]
    baskets: bool
    history: str | float | None
    target: _Names
    unusual: bool
    alert_budget: str | None
    horizon: str | float | None
    lead: str | float | None
    unlabelled: Literal["auto", "healthy", "unknown"]
    attr: str | None
    consequent: Literal["min", "exact"]
    fails_at_end: bool
    merge_failures: str | float | None
    running: str | None
    settle: str | float | None
    valid: _Names
    category: _Names
    derive: _Names
    hold: _Names
    fixed: _Names
    reset_on: _Names
    support: _Exact
    confidence: _Exact
    lift: _Exact
    conviction: _Exact
    leverage: _Exact
    max_items: int | None
    max_conditions: int | None
    bounds: Literal["both", "lower"]
    keep: Literal["all", "widest"]
    sample: int | None
    levels: int | Literal["all", "auto"]
    workers: int | None
    scheduler: str | None
    max_rules: int
    max_memory: int | str
    max_time: float | str
    header_line: int | None
    delimiter: str | None
    quoting: Literal["double", "single", "backslash", "none"] | None
    decimal: Literal["point", "comma"] | None
    encoding: str | None
    sheet: str | None
    failure_list: str | None
    for_file: _Names | Mapping[str, Mapping[str, object]]


class BacktestOptions(MineOptions, total=False):
    precision: _Exact
    false_alarm_rate: _Exact
    failure_cost: _Exact
    visit_cost: _Exact
    alert_rules: int | None
    open_after: int
    clear_after: int
    generalize: bool


class InspectOptions(BacktestOptions, total=False):
    """With the arguments of `backtest` that `inspect` may propose."""

    columns: Sequence[str] | None
    split: Literal["time", "entity"] | None
    split_at: str | float | date | None
    test_share: float | None
    folds: int | None


def parse_options(options: Mapping[str, object]) -> tuple[Options, FileOptions]:
    """Returns the options for learning, and those for reading files."""
    names = options.keys() & {spec.name for spec in fields(FileOptions)}
    for_learning = Options.of(**{name: options[name] for name in options.keys() - names})
    return for_learning, FileOptions.of(**{name: options[name] for name in names})
