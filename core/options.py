"""The options of all stages together, as the commands and Python take them.

Each stage declares its own, in its package's `options` module, and is handed only those.
"""

from dataclasses import dataclass, replace

from qarma.core.alerts.options import AlertOptions
from qarma.core.histories.options import DataOptions
from qarma.core.mining.options import BudgetOptions, MiningOptions
from qarma.core.mining.workers import count_workers

_RULES_WITH_FOUND_ITEMS = 15  # each takes longer to read, and says more


@dataclass(frozen=True, kw_only=True)
class Options(BudgetOptions, AlertOptions, MiningOptions, DataOptions):
    """Its fields run from the last base to the first. A stored digest depends on that order."""

    @property
    def data(self) -> DataOptions:
        return self.narrow_to(DataOptions)

    @property
    def mining(self) -> MiningOptions:
        return self.narrow_to(MiningOptions)

    @property
    def alerts(self) -> AlertOptions:
        alerts = self.narrow_to(AlertOptions)
        is_open = self.derives_auto and self.alert_rules is None
        return replace(alerts, alert_rules=_RULES_WITH_FOUND_ITEMS) if is_open else alerts

    @property
    def budget(self) -> BudgetOptions:
        return self.narrow_to(BudgetOptions)

    @property
    def threads(self) -> int:
        return count_workers(self)
