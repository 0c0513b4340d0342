"""Learns readable alert rules from machine events: `from qarma import inspect, backtest, mine`."""

# The folder is not called qarma, since in a checkout it would then hide the installed package.

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from qarma.core import *  # noqa: F403
else:
    import qarma.core as _core

    __all__, __dir__ = _core.__all__, _core.__dir__

    def __getattr__(name):  # each is loaded at its first use
        return getattr(_core, name) if name in __all__ else _core.__getattr__(name)
