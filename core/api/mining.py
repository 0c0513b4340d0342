"""Mining from Python."""

from collections.abc import Callable, Sequence
from typing import Any, Unpack

from qarma.core import learning
from qarma.core.api.loading import load_data, outline_chunked
from qarma.core.api.options import MineOptions, parse_options
from qarma.core.api.rule_sets import RuleSet
from qarma.core.base.cache import scratch_cache
from qarma.core.histories.derived.checks import require_derivable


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
    parsed, for_files = parse_options(options)
    notices: list[str] = []
    with scratch_cache() as cache:
        (histories,) = load_data([data], parsed, columns, notices.append, for_files, cache)
        require_derivable(outline_chunked(histories, parsed), parsed.data)
        mined = learning.mine(histories, parsed, progress)
    return RuleSet(mined.rules, parsed.data, notices + mined.notices, mined.derivation)
