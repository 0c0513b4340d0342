"""Recognises baskets that were read as a table."""

from typing import Any

from qarma.core.events.baskets import LISTS, as_presence, is_list_of_texts
from qarma.core.events.fields import Role, Roles
from qarma.core.events.options import EventOptions
from qarma.core.events.recognition.columns import Columns, varies
from qarma.core.events.recognition.findings import Finding
from qarma.core.events.recognition.names import TARGET_NAME, is_item_heading, says

_ID_NAME = r"id$|^(transaction|basket|order|invoice|receipt|index)"


def find_baskets(columns: Columns, options: EventOptions, roles: Roles) -> Finding | None:
    data = {name: values for name, values in columns.items() if roles.of(name) is Role.DATA}
    if options.tag or any(roles.of(name) in (Role.TIME, Role.ITEM) for name in columns):
        return None
    flags = [name for name, values in data.items() if all(map(_is_flag, values))]
    lists = [name for name, values in data.items() if all(map(is_list_of_texts, values))]
    others = [name for name in data if name not in flags + lists]
    ids = [n for n in others if says(_ID_NAME, n) and len(set(map(str, data[n]))) == len(data[n])]
    has_target = any(says(TARGET_NAME, name) for name in flags)
    if others == ids and (lists or len(flags) > 1) and not has_target:
        what = "baskets" if lists else "one-hot baskets, in which false means absent"
        return Finding(what, {"baskets": True} | ({"ignore": ids} if ids else {}))
    # Without a header, the first basket's items became the names of the columns.
    texts = {value for values in data.values() for value in values if isinstance(value, str)}
    are_items = len(data) > 1 and 2 * len(texts & data.keys()) >= len(data)
    is_numbered = sum(map(is_item_heading, data)) > 1
    if (are_items and not any(map(varies, data.values()))) or (is_numbered and texts):
        return Finding("one basket on each line", {"baskets": True})
    return None


def _is_flag(value: Any) -> bool:
    return not isinstance(value, (*LISTS, dict, bytes)) and as_presence(value) is not None
