"""What the fields that play a part are usually called."""

import re
from collections.abc import Iterable

from qarma.core.events.values import fold

# These match the last part of a field's name, without its spaces; the likeliest come first.
TAG_NAMES = (
    r"(tag|var|variable|signal|metric|point|parameter|param|channel|measure|measurement|sensor"
    r"|datapoint|attribute|property|node|field|messstelle)(name|path|id|type|key)?",
    r"name|item(name|id)?|key|id|path|topic|address|type|k|n",
)
VALUE_NAME = (
    r"(var|tag|raw|point|sensor|metric|measured?|measurement|data|numeric|num|int|integer|long"
    r"|float|double|bool|boolean|string|str|text|v)?(value|val)|v|reading|(mess)?wert|valeur|valor"
)
QUALITY_NAME = r"(opc|data|value)?qualit(y|ät)(code)?|q|validity|valid|isgood|good|dataintegrity"
STATUS_NAME = r"status(code)?"
TIME_NAME = r"(^|\.)(ts|t)$|time$|(^|\.)time|date|stamp|cycle|zeit$"
BOOKKEEPING = (
    r"ingest|export|load|insert|updat|modif|receiv|install|commission|last|next|since|logged|enter"
)
END = (
    r"(^|[^a-z])(end|off|to|bis)($|[^a-z])|(?-i:[a-z]End|^End)|ended|ende$|until|finish|restor"
    r"|restart|resum|cleared|complet|repaired"
)
OTHER_TIME = f"{BOOKKEEPING}|{END}"  # than that of the row
TARGET_NAME = r"fail|fault|label|class|target|broken|defect|anomal|breakdown|outcome"
MACHINE_NAME = r"(machine|device|asset|equipment)(id|name)?"
BUYER_NAME = r"(user|customer|client|order|invoice|basket)(id|no|name)?"


def says(pattern: str, name: str) -> bool:
    """Whether the pattern occurs anywhere in the name, in any letter case."""
    return bool(re.search(pattern, name, re.IGNORECASE))


def match_names(names: Iterable[str], pattern: str) -> list[str]:
    return [
        name for name in names if re.fullmatch(pattern, fold(name).split(".")[-1].replace(" ", ""))
    ]


def is_long_form_header(names: list[str]) -> bool:
    has_time = any(says(TIME_NAME, name) for name in names)
    return has_time and bool(match_names(names, TAG_NAMES[0]) and match_names(names, VALUE_NAME))


def is_item_heading(name: str) -> bool:
    return bool(re.fullmatch(r"(item|product|article) ?\d+", fold(name)))
