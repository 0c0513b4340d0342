"""The rule set that is in force on this worker."""

from qarma.core.alerts.lifecycle import Lifecycle
from qarma.core.alerts.model import Model
from qarma.core.alerts.options import LifecycleOptions
from qarma.stream.background import in_thread


class PublishedRules:
    def __init__(self, options: LifecycleOptions) -> None:
        self._options = options
        self.model, self.packed, self.lifecycle = Model.blank(), b"", Lifecycle([], 0, options)

    async def swap_in(self, packed: bytes) -> bool:
        """Put a rule set in force, all at once, if it is newer. Returns whether it was."""
        model = await in_thread(Model.unpack, packed)
        version = model.summary.version
        if version <= self.model.summary.version:
            return False
        lifecycle = await in_thread(Lifecycle, model.alert_sets, version, self._options)
        self.model, self.packed, self.lifecycle = model, packed, lifecycle
        return True
