"""Keeps scikit-learn and scipy from starting threads of their own, and from showing warnings."""

import importlib
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits

_SLOW_TO_LOAD = ("qarma.core.alerts.selection.smoothing", "qarma.core.alerts.risk.fitting")


def load_libraries() -> None:
    """Before threads learn: only loaded libraries can be restrained, and imports could collide."""
    for module in _SLOW_TO_LOAD:
        importlib.import_module(module)


class _Restraint:
    """Both settings are the whole process's, so they last until the last thread is done."""

    def __init__(self) -> None:
        self._lock, self._users, self._settings = threading.Lock(), 0, ExitStack()

    @contextmanager
    def hold(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                # The libraries' own threads would spin against intake, and could round sums
                # differently. Warnings are recorded too, since scikit-learn empties the filters
                # while other threads fit.
                self._settings.enter_context(threadpool_limits(1))
                self._settings.enter_context(warnings.catch_warnings(action="ignore", record=True))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._settings.close()


restrain_libraries = _Restraint().hold
