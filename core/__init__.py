"""Events, histories, the miner, rules and firing.

The names below are the whole public Python API, which `qarma` offers too. Every submodule is
private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qarma.core.base.errors import BudgetError, InputError, QarmaError

if TYPE_CHECKING:
    from qarma.core.api.backtesting import BacktestResult, backtest
    from qarma.core.api.classifier import AlertClassifier
    from qarma.core.api.detector import UnusualDetector
    from qarma.core.api.inspecting import Inspection, inspect
    from qarma.core.api.mining import mine
    from qarma.core.api.rule_sets import Estimate, Firing, Rule, RuleSet
    from qarma.core.rules.conditions import Condition

__all__ = [
    "AlertClassifier",
    "BacktestResult",
    "BudgetError",
    "Condition",
    "Estimate",
    "Firing",
    "InputError",
    "Inspection",
    "QarmaError",
    "Rule",
    "RuleSet",
    "UnusualDetector",
    "backtest",
    "inspect",
    "mine",
]

_MODULES = {
    "AlertClassifier": "api.classifier",
    "UnusualDetector": "api.detector",
    "BacktestResult": "api.backtesting",
    "backtest": "api.backtesting",
    "Inspection": "api.inspecting",
    "inspect": "api.inspecting",
    "mine": "api.mining",
    "Condition": "rules.conditions",
}

if not TYPE_CHECKING:

    def __dir__() -> list[str]:
        return __all__

    def __getattr__(name: str) -> Any:
        # Loaded on first use: numba takes half a second to import, and `qarma --help` needs none.
        if name not in __all__:
            raise AttributeError(f"qarma has no attribute {name!r}")
        try:
            module = import_module(f"{__name__}.{_MODULES.get(name, 'api.rule_sets')}")
        except ModuleNotFoundError as error:
            if not (error.name or "").startswith("sklearn"):
                raise
            message = f"{name} needs scikit-learn: install 'qarma-stream[sklearn]'"
            raise ImportError(message) from None
        return getattr(module, name)
