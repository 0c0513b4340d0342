"""How near a remine came to its budgets, so that the team hears of it well before one fails."""

import re
import resource
from contextlib import suppress
from pathlib import Path

from qarma.core.alerts.model import Model
from qarma.core.datasets import is_too_large, needs_sampling
from qarma.core.distributed.coordinator import Measures
from qarma.core.mining.budget import refuse_too_much_memory
from qarma.core.mining.thresholds import MOST_HISTORIES
from qarma.core.options import Options

_WARNED_SHARE = 0.5
_BYTES_PER_CELL = 72  # where all histories are held, as they are loaded and prepared
_ADVICE = {
    "memory": "raise --max-memory, or use --retain",
    "time": "raise --max-time or --support",
    "rules": "raise --max-rules, --support or --confidence",
    "histories": "use --retain, or longer windows with --history",
}


def require_room(measures: Measures, options: Options) -> None:
    """As many histories as a sample has are always held, so that there can be alert rules."""
    is_sample = options.alert_targets and not is_too_large(
        measures.histories, measures.cells, options
    )
    if not is_sample and _estimate_memory(measures, options) > options.max_memory:
        advice = "name a --target with its level, as in 'failure>=1', or use --retain or --ignore"
        raise refuse_too_much_memory(options.budget, advice)


def record_usage(model: Model, measures: Measures, options: Options, seconds: float) -> None:
    usage, notices = model.summary.usage, model.summary.notices
    usage.memory = _measure_peak_memory()
    shares = {
        "memory": max(usage.memory, _estimate_memory(measures, options)) / options.max_memory,
        "time": seconds / options.max_time,
        "rules": len(model.rules) / options.max_rules,
        "histories": measures.histories / MOST_HISTORIES,
    }
    usage.budgets = {name: round(share, 4) for name, share in shares.items()}
    notices += list_warnings(usage.budgets)


def list_warnings(budgets: dict[str, float]) -> list[str]:
    return [
        f"the last remine used {share:.0%} of its budget of {name}, and one that passes it mines "
        f"no new rules; {_ADVICE[name]}"
        for name, share in budgets.items()
        if share >= _WARNED_SHARE and name in _ADVICE
    ]


def _estimate_memory(measures: Measures, options: Options) -> int:
    return 0 if needs_sampling(measures, options) else measures.cells * _BYTES_PER_CELL


def _measure_peak_memory() -> int:
    # On Linux, `getrusage` would count the parent's peak too.
    with suppress(OSError):
        if peak := re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text()):
            return 1024 * int(peak[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
