"""Mining from Python."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from decimal import Decimal
from fractions import Fraction
from typing import Any, Literal, TypedDict, Unpack

from qarma.core.api.rule_sets import RuleSet
from qarma.core.files.options import FileOptions
from qarma.core.histories.loading import make_histories
from qarma.core.histories.outcomes import Labelled
from qarma.core.learning import mine_rules
from qarma.core.options import Options

_Exact = float | str | Decimal | Fraction | None
_Names = str | Sequence[str]


class MineOptions(TypedDict, total=False):
    entity: _Names
    time: _Names
    item: _Names
    ignore: _Names
    date_order: Literal["dmy", "mdy", "serial"] | None
    history: str | float | None
    target: _Names
    horizon: str | float | None
    unlabelled: Literal["auto", "healthy", "unknown"]
    attr: str | None
    consequent: Literal["min", "exact"]
    support: _Exact
    confidence: _Exact
    lift: _Exact
    conviction: _Exact
    leverage: _Exact
    max_items: int | None
    max_conditions: int | None
    bounds: Literal["both", "lower"]
    keep: Literal["all", "widest"]
    levels: int | Literal["all", "auto"]
    workers: int | None
    scheduler: str | None
    max_rules: int
    max_memory: int | str
    max_time: float | str
    header_line: int | None
    delimiter: str | None
    decimal: Literal["point", "comma"] | None
    encoding: str | None
    sheet: str | None


def mine(
    data: Any,
    *,
    columns: Sequence[str] | None = None,
    progress: Callable[[float], None] | None = None,
    **options: Unpack[MineOptions],
) -> RuleSet:
    """Mine every valid rule that no other dominates.

    `data` is the path of a file or a list of paths, which are read as `qarma mine` reads them. Or
    it is an iterable of records, a pandas DataFrame, or a NumPy array whose `columns` you name. The
    options are the command line's, with underscores. `progress` hears the share done.

    Raises `InputError` for bad data or options, and `BudgetError` for a search that is too large.

    >>> readings = [{"heat": heat, "failure": heat > 70} for heat in range(100)]
    >>> print(mine(readings, target="failure>=1", confidence=1)[0])
    heat >= 71 -> failure >= 1
    """
    given = dict(options)
    for_files = {
        spec.name: given.pop(spec.name) for spec in fields(FileOptions) if spec.name in given
    }
    parsed = Options.of(**given)
    notices: list[str] = []
    histories = make_histories(data, parsed.data, columns, notices.append, file_options=for_files)
    rules, of_mining = mine_rules(Labelled(histories, parsed.data), parsed, progress)
    return RuleSet(rules, parsed.data, notices + of_mining)
