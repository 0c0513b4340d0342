"""Makes a record of each element of an array, with the fields around the array."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any

from qarma.core.base.errors import InputError
from qarma.core.events.fields import Role, Roles
from qarma.core.events.mapping import MAX_NESTING, refuse_nesting
from qarma.core.events.values import brief, fold_cached
from qarma.core.events.wrapping.envelopes import Record, Refused

# Each element repeats the fields around it, so a small message could make endless work.
_FEW_SHARED, _MOST_REPEATED = 100, 4_000_000
_SINGLE_VALUES = {float, int, bool, str, datetime, type(None)}


def split_at(record: Any, path: str) -> Iterator[Any]:
    """Yield the elements of the array at a dotted path. An element's own fields win."""
    found = _find_step(record, fold_cached(path)) if type(record) is dict else None
    if found is None:
        raise InputError(f"--events-in: there is no field {path!r} in {brief(record)}")
    key, rest_of_path = found
    shared = {name: value for name, value in record.items() if name != key}
    elements = record[key] if isinstance(record[key], list | tuple) else [record[key]]
    parts: list[Any] = []
    for element in elements:
        try:
            if type(element) is not dict:
                raise InputError(f"--events-in: {brief(key)} holds {brief(element)}, no object")
            parts += split_at(element, rest_of_path) if rest_of_path else [element]
        except InputError as error:
            parts.append(Refused(element, error))
    check_sharing(shared, len(parts))
    for part in parts:
        yield part if type(part) is Refused else shared | part


def _find_step(record: Record, path: str) -> tuple[str, str] | None:
    """The field at which a path starts, and the rest of the path. A name may hold dots itself."""
    for key in record:
        name = fold_cached(str(key))
        if path == name or path.startswith(f"{name}."):
            return key, path[len(name) + 1 :]
    return None


def flatten(record: Record, roles: Roles, prefix: str = "", depth: int = 1) -> Record:
    """Join nested names with dots. Arrays, and the fields that have a role, stay whole."""
    flat: Record = {}
    for key, value in record.items():
        name = prefix + str(key).strip()
        if type(value) is not dict or roles.of(name) is not Role.DATA:
            flat[name] = value
        elif depth >= MAX_NESTING:
            raise refuse_nesting()
        else:
            flat |= flatten(value, roles, f"{name}.", depth + 1)
    return flat


def has_no_arrays(record: Record, depth: int = 1) -> bool:
    """A quick test that nothing in a record needs to be split. It may err towards no."""
    kinds = set(map(type, record.values()))
    if kinds <= _SINGLE_VALUES:
        return True
    if depth >= MAX_NESTING or kinds - _SINGLE_VALUES != {dict}:
        return False
    return all(has_no_arrays(own, depth + 1) for own in record.values() if type(own) is dict)


def check_sharing(shared: Record, elements: int) -> None:
    count, waiting = 0, [shared] if elements > 1 else list[Any]()
    while waiting:
        value = waiting.pop()
        count += len(value)
        inner = value.values() if isinstance(value, dict) else value
        waiting += [each for each in inner if isinstance(each, dict | list | tuple)]
        if count > _FEW_SHARED and count * elements > _MOST_REPEATED:
            raise InputError(
                f"{elements:,} elements would repeat the values around their array more than "
                f"{_MOST_REPEATED:,} times, which is the limit"
            )
