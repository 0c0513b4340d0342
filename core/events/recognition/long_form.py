"""Recognises a historian's rows: their tags, values, qualities and times."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from qarma.core.base.option_sets import Setting
from qarma.core.events.fields import Role, Roles
from qarma.core.events.long_form import Qualities
from qarma.core.events.options import EventOptions
from qarma.core.events.recognition.columns import (
    Columns,
    gather_columns,
    is_recent,
    read_all,
    varies,
)
from qarma.core.events.recognition.findings import Finding
from qarma.core.events.recognition.names import (
    BUYER_NAME,
    MACHINE_NAME,
    QUALITY_NAME,
    STATUS_NAME,
    TAG_NAMES,
    TARGET_NAME,
    TIME_NAME,
    VALUE_NAME,
    match_names,
    says,
)
from qarma.core.events.times import is_time_of_day, looks_like_time
from qarma.core.events.values import fold, number_text

_FEW_STATES = 5


def find_tag_and_values(columns: Columns, roles: Roles) -> tuple[str, list[str]] | None:
    free = [name for name in columns if roles.of(name) in (Role.DATA, Role.ITEM)]
    values = match_names(free, VALUE_NAME)
    likely = [name for pattern in TAG_NAMES for name in match_names(free, pattern)]
    for name in likely if values else ():
        tags = read_all(columns[name])
        is_plain_id = not match_names([name], TAG_NAMES[0])
        if is_plain_id and not any(isinstance(tag, str) for tag in tags):
            continue
        if tags and (len(set(tags)) < len(tags) or len(tags) < 20):
            return name, values
    return _find_id_and_state(columns, free)


def _find_id_and_state(columns: Columns, free: list[str]) -> tuple[str, list[str]] | None:
    """A machine's state has a few values. One that is measured belongs to a sensor."""
    ids = [name for name in match_names(free, ".*(id|name)") if not says(MACHINE_NAME, name)]
    for state in match_names(free, "(last|current|new)?(state|status|result|data)"):
        fractions = {v for v in read_all(columns[state]) if isinstance(v, float) and v % 1}
        for name in ids if len(fractions) > _FEW_STATES else ():
            tags = read_all(columns[name])
            if all(isinstance(tag, str) for tag in tags) and 2 * len(set(tags)) < len(tags):
                return name, [state]
    return None


def find_metric_tags(sample: Sequence[Any], options: EventOptions) -> Finding | None:
    """Metrics with one field called `value`, whose sensor is in a tag or in a CloudEvent's type."""
    if options.tag or options.envelope not in ("telegraf", "influx", "cloudevents"):
        return None
    probe = EventOptions(envelope=options.envelope, tag=("type",))
    columns = gather_columns(sample, probe, Roles(options))
    if "value" not in columns or len(columns["value"]) < max(map(len, columns.values())):
        return None
    if options.envelope == "cloudevents" and len(set(map(str, columns.get("type", ())))) < 2:
        columns.pop("type", None)
    found = find_tag_and_values(columns, Roles(options))
    if found and len(set(map(str, columns[found[0]]))) > 1:
        return Finding("one value for each tag", {"tag": found[0], "value": found[1]})
    return None


def find_element_roles(elements: Columns, options: EventOptions) -> dict[str, Setting]:
    """The time, entity and quality that stand beside each tag in an array."""
    own: dict[str, Setting] = {}
    if not options.time and (times := match_names(elements, f".*({TIME_NAME}).*")):
        own["time"] = times[0]
    entities = match_names(elements, MACHINE_NAME)
    if entities and not options.entity:
        own["entity"] = entities[0]
    quality = find_quality(elements, options, Roles(options), is_long=True)
    return {**own, **quality.options} if quality else own


def find_long_form(
    columns: Columns, options: EventOptions, roles: Roles, has_times: bool
) -> Finding | None:
    if options.tag or options.item or not (found := find_tag_and_values(columns, roles)):
        return None
    tag, values = found
    others = [name for name in columns if name not in (tag, *values)]
    is_surely_tag = bool(match_names([tag], TAG_NAMES[0]))
    is_timed = (has_times and is_surely_tag) or any(_is_time(n, columns[n], roles) for n in others)
    if not is_timed:
        return None  # without a time, an item and its value are a transaction
    if not is_surely_tag and match_names(others, BUYER_NAME):
        return None
    numeric = [name for name in others if roles.of(name) is Role.DATA and varies(columns[name])]
    if len(numeric) > 3 or len(set(read_all(columns[tag]))) < 2:
        return None
    return Finding(f"one row for each tag in {tag!r}", {"tag": tag, "value": values})


def _is_time(name: str, values: list[Any], roles: Roles) -> bool:
    is_named = roles.of(name) is Role.TIME or says(TIME_NAME, name)
    return is_named or any(looks_like_time(v) or is_recent(v) for v in read_all(values[:5]))


def find_quality(
    columns: Columns, options: EventOptions, roles: Roles, is_long: bool = False
) -> Finding | None:
    """Outside the long form, a quality of good or bad may be the very outcome to predict."""
    is_long = is_long or any(roles.of(name) is Role.TAG for name in columns)
    if options.tag and not is_long:
        return None  # a log beside the readings
    free = [] if options.quality else [name for name in columns if roles.of(name) is Role.DATA]
    named = match_names(free, QUALITY_NAME)
    for name in named + (match_names(free, STATUS_NAME) if is_long else []):
        values = [value for value in columns[name] if read_all([value])]
        good = sum(Qualities(()).is_good(name, value) for value in values)
        what = f"the quality of each reading in {name!r}"
        if options.envelope in ("telegraf", "influx") and 2 * good > len(values):
            return Finding(what, {"quality": name})
        if not is_long:
            words = {str(value).lower()[:3] for value in values}
            has_outcome = match_names(columns, f".*({TARGET_NAME}).*|{VALUE_NAME}")
            is_of_readings = "unc" in words or ("bad" in words and has_outcome)
            if is_of_readings and words <= {"goo", "bad", "unc"}:
                return Finding(what, {"quality": name}) if 2 * good > len(values) else None
        elif good:
            return Finding(what, {"quality": name})
        elif values and (name in named or 0 in read_all(values)):
            ((usual, count),) = Counter(read_all(values)).most_common(1)
            if 2 * count > len(values) and not str(usual).lower().startswith("bad"):
                written = number_text(usual) if isinstance(usual, float) else usual
                return Finding(what, {"quality": name, "good": written})
    return None


def find_time_of_day(columns: Columns, options: EventOptions) -> Finding | None:
    def holds_mostly(name: str, test: Callable[[Any], bool]) -> bool:
        values = read_all(columns[name][:50])
        return 2 * sum(map(test, values)) > len(values)

    clocks = [name for name in columns if holds_mostly(name, is_time_of_day)]
    if options.time_of_day or not clocks or (options.time and fold(clocks[0]) != "time"):
        return None
    days = [name for name in columns if holds_mostly(name, _is_date)]
    what = "the date and the time of day in two fields"
    return Finding(what, {"time": days[0], "time_of_day": clocks[0]}) if days else None


def _is_date(value: Any) -> bool:
    return looks_like_time(value) and (":" not in value or "00:00:00" in value)


def find_descriptions(columns: Columns, options: EventOptions, roles: Roles) -> Finding | None:
    """Texts that follow from the tag alone, such as its unit, would be items in every history."""
    tags = next((list(map(str, v)) for n, v in columns.items() if roles.of(n) is Role.TAG), [])
    found = [
        name
        for name, values in columns.items()
        if roles.of(name) is Role.DATA
        and len(values) == len(tags) >= 2 * len(set(tags))
        and not says(f"{TARGET_NAME}|{MACHINE_NAME}", name)
        and len(set(zip(tags, map(str, values), strict=True))) == len(set(tags))
        and read_all(values)
    ]
    return Finding("fields that only describe their tag", {"ignore": found}) if found else None
