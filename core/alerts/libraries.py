"""Keeps scikit-learn and scipy from starting threads of their own, and from showing warnings."""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from threadpoolctl import threadpool_limits

_SLOW_TO_LOAD = ("qarma.core.alerts.selection.smoothing", "qarma.core.alerts.risk.fitting")
_is_restrained = ContextVar("is_restrained", default=False)


def load_libraries() -> None:
    """Before threads learn: only loaded libraries can be restrained, and imports could collide."""
    for module in _SLOW_TO_LOAD:
        importlib.import_module(module)


@contextmanager
def restrain_libraries() -> Iterator[None]:
    """Both settings are the whole process's, so threads leave them to the one that started them."""
    if _is_restrained.get():
        yield
        return
    token = _is_restrained.set(True)
    # The libraries' own threads would spin against intake, and could round sums differently.
    # Warnings are recorded too, since scikit-learn empties the filters while other threads fit.
    try:
        with threadpool_limits(1), warnings.catch_warnings(action="ignore", record=True):
            yield
    finally:
        _is_restrained.reset(token)
