"""Events, histories, the miner, rules and firing.

The names below are qarma's whole public Python API. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qarma.core.errors import BudgetError, InputError, QarmaError

if TYPE_CHECKING:
    from qarma.core.api import mine
    from qarma.core.conditions import Condition
    from qarma.core.rules import Estimate, Firing, Rule, RuleSet

__all__ = [
    "BudgetError",
    "Condition",
    "Estimate",
    "Firing",
    "InputError",
    "QarmaError",
    "Rule",
    "RuleSet",
    "mine",
]

_MODULES = {"mine": "api", "Condition": "conditions"}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        # Loaded on first use: numba takes half a second to import, and `qarma --help` needs none.
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULES.get(name, 'rules')}"), name)
