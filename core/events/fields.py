"""What each field of an event is for."""

from enum import Enum
from functools import lru_cache

from qarma.core.events.options import EventOptions
from qarma.core.events.values import fold

# A Kafka message gives its events these fields too.
PREFIX = "kafka:"
KEY, HEADER, TIMESTAMP = f"{PREFIX}key", f"{PREFIX}header", f"{PREFIX}timestamp"


class Role(Enum):
    """Each value is the name of the flag that gives the role."""

    ENTITY = "entity"
    TIME = "time"
    ITEM = "item"
    FAILURE_END = "failure-end"
    TIME_OF_DAY = "time-of-day"
    TAG = "tag"
    VALUE = "value"
    QUALITY = "quality"
    IGNORE = "ignore"
    DATA = "data"


class Roles:
    """Looks up a field's role. Letter case, spaces and underscores in its name do not count."""

    def __init__(self, options: EventOptions, *, unwrapped: bool = False) -> None:
        """Unwrapping uses up the long form's fields, so that a sensor may then have their names."""
        items = () if options.tag else options.item  # a long form holds no transactions
        self.given = {Role.ENTITY: options.entity, Role.TIME: options.time, Role.ITEM: items}
        self.given[Role.FAILURE_END] = tuple(filter(None, [options.failure_end]))
        usual = [Role.ENTITY, Role.TIME] + ([] if options.tag else [Role.ITEM])
        if not unwrapped:
            self.given |= {
                Role.TIME_OF_DAY: options.time_of_day,
                Role.TAG: options.tag,
                Role.VALUE: options.value,
                Role.QUALITY: options.quality,
            }
            usual += [Role.VALUE] if options.tag else []
        self.given[Role.IGNORE] = options.ignore
        self._named = {role.value: role for role in usual if not self.given[role]}
        for role, names in reversed(self.given.items()):
            self._named.update(dict.fromkeys(map(fold, names), role))
        self.of = lru_cache(maxsize=65536)(self._look_up)

    def _look_up(self, field: str) -> Role:
        name = fold(field)
        if name in self._named:
            return self._named[name]
        # A loop, since a name may have more dots than Python has stack.
        parents = (known for known in self._named if name.startswith(f"{known}."))
        parent = max(parents, key=len, default=None)
        return Role.IGNORE if parent and self._named[parent] is Role.IGNORE else Role.DATA

    def list_used(self) -> list[str]:
        """The fields that flags give a part to play."""
        return [n for role, names in self.given.items() if role is not Role.IGNORE for n in names]

    def wanted(self, role: Role) -> str:
        """Name the fields of a role, for a message."""
        return " or ".join(map(repr, self.given[role] or [role.value]))
