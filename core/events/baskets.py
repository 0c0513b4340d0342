"""Reads a basket: a list of items, or a one-hot record in which false means absent."""

from collections.abc import Mapping
from typing import Any

from qarma.core.base.errors import InputError
from qarma.core.events.fields import Role, Roles
from qarma.core.events.values import as_name, as_value, brief

LISTS = (list, tuple, set, frozenset)

_WORDS = {"yes": True, "y": True, "t": True, "x": True, "no": False, "n": False, "f": False}


def is_list_of_texts(value: Any) -> bool:
    return isinstance(value, LISTS) and all(isinstance(each, str) for each in value)


def as_presence(value: Any) -> bool | None:
    """Whether a cell of a one-hot table has its item; `None` if it is no such cell."""
    read = as_value(value)
    if isinstance(read, str):
        return _WORDS.get(read.lower())
    return bool(read) if read in (None, 0, 1) else None


def read_presence(value: Any) -> bool:
    if (is_present := as_presence(value)) is None:
        raise InputError(
            f"must be true or false in a one-hot basket, not {brief(value)}; if it is no item, "
            "name it with --entity, --time or --ignore"
        )
    return is_present


def split_basket(record: Any, roles: Roles) -> tuple[dict[Any, Any], list[str]]:
    """Return the fields with the basket's entity and time, and its distinct items."""
    if isinstance(record, LISTS):
        record = {"items": record}
    elif not isinstance(record, Mapping):
        raise InputError(f"a basket must be a list of items or an object, not {brief(record)}")
    fields, items = {}, list[str | None]()
    for key, value in record.items():
        name = str(key).strip()
        role = roles.of(name)
        try:
            if role in (Role.ENTITY, Role.TIME):
                fields[name] = value
            elif role is Role.IGNORE:
                continue
            elif isinstance(value, LISTS):
                names = map(as_name, value)
                items += sorted(names, key=str) if isinstance(value, set | frozenset) else names
            elif role is Role.ITEM:
                items.append(as_name(value))
            elif read_presence(value):
                items.append(as_name(name))
        except InputError as error:
            raise InputError(f"the field {brief(name)} {error}") from None
    return fields, [item for item in dict.fromkeys(items) if item]
