"""What each field of an event is for."""

from enum import Enum
from functools import lru_cache

from qarma.core.events.options import EventOptions
from qarma.core.events.values import fold


class Role(Enum):
    ENTITY = "entity"
    TIME = "time"
    ITEM = "item"
    IGNORE = "ignore"
    DATA = "data"


class Roles:
    """Looks up a field's role. Letter case, spaces and underscores in its name do not count."""

    def __init__(self, options: EventOptions) -> None:
        self.given = {
            Role.ENTITY: options.entity,
            Role.TIME: options.time,
            Role.ITEM: options.item,
            Role.IGNORE: options.ignore,
        }
        defaults = [role for role in (Role.ENTITY, Role.TIME, Role.ITEM) if not self.given[role]]
        self._named = {role.value: role for role in defaults}
        for role, names in reversed(self.given.items()):
            self._named.update(dict.fromkeys(map(fold, names), role))
        self.of = lru_cache(maxsize=65536)(self._look_up)

    def _look_up(self, field: str) -> Role:
        name = fold(field)
        if name in self._named:
            return self._named[name]
        parent = name.rpartition(".")[0]
        return Role.IGNORE if parent and self.of(parent) is Role.IGNORE else Role.DATA

    def wanted(self, role: Role) -> str:
        """Name the fields of a role, for a message."""
        return " or ".join(map(repr, self.given[role] or [role.value]))
