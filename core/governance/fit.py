"""Whether an alert set would mean, under a service's settings, what it meant when it was made."""

from collections.abc import Iterable, Iterator

from qarma.core.base.option_sets import flag_name
from qarma.core.events.values import fold
from qarma.core.governance.kept_sets import KeptSet, find_target
from qarma.core.histories.derived.constants import Derivation
from qarma.core.histories.derived.expressions import Field, list_inputs
from qarma.core.histories.derived.plan import define_items
from qarma.core.histories.derived.watches import read_watch
from qarma.core.histories.options import DataOptions
from qarma.core.histories.targets import UNUSUAL, spell_target

# How events are wrapped does not count: a set learned on a CSV export may serve a Telegraf topic.
_SAME_VALUE = ("horizon", "history", "attr", "consequent")
_SAME_VALUES = ("hold", "fixed", "reset_on", "category")
# A service may have these though the set had not, since they only leave more out.
_NEEDED = ("lead", "timezone", "failure_end", "merge_failures", "running", "settle", "valid")
_ROLES = ("entity", "time", "item")


def list_differences(kept: KeptSet, service: DataOptions, *, in_force: bool = False) -> list[str]:
    """Rules that are in force bring their derived items with them."""
    made = DataOptions.of(**kept.options)
    differing = [name for name in _SAME_VALUE if getattr(made, name) != getattr(service, name)]
    is_unusual = made.unusual and all(own.asked == str(UNUSUAL) for own in kept.targets)
    if (is_unusual or not made.target) and "horizon" in differing:  # what is unusual has none
        differing.remove("horizon")
    for name in _SAME_VALUES:
        if _spell(getattr(made, name)) != _spell(getattr(service, name)):
            differing.append(name)
    for name in _NEEDED:
        if not _list_set(getattr(made, name)) <= _list_set(getattr(service, name)):
            differing.append(name)
    for role in _ROLES:  # each lists names of which an event needs any one
        if not _spell(getattr(made, role) or [role]) & _spell(getattr(service, role) or [role]):
            differing.append(role)
    lacking = {t.asked for t in kept.targets if find_target(t.asked, service.alert_targets) is None}
    flags = {"unusual" if made.unusual and own == str(UNUSUAL) else "target" for own in lacking}
    differing[:0] = sorted(flags)
    differences = [
        f"{flag_name(name)} is {_show(getattr(made, name))} in the set and "
        f"{_show(getattr(service, name))} in the service"
        for name in differing
    ]
    brought = kept.bring_items(service) if in_force else Derivation()
    return [*differences, *_compare_items(kept, made, service, brought)]


def is_hindered(kept: KeptSet, service: DataOptions) -> bool:
    """Whether rules in force cannot fire as they did. Some settings do not bear on that."""
    differences = list_differences(kept, service, in_force=True)
    harmless = tuple(map(flag_name, ("horizon", *_NEEDED)))
    return any(not each.startswith(harmless) for each in differences)


def _compare_items(
    kept: KeptSet, made: DataOptions, service: DataOptions, brought: Derivation
) -> Iterator[str]:
    """Only the items that its rules use."""
    derived, here = define_items(made, kept.derivation), define_items(service, brought)
    asked = {definition.name: definition for definition in made.definitions}
    used = dict.fromkeys(c.item for _, rule in kept.list_rules() for c in rule.conditions)
    fields, lacks_auto = [], False
    for item in used:
        if item in derived:
            fields += [read.name for read in list_inputs(derived[item]) if isinstance(read, Field)]
        else:
            fields.append(item.partition("=")[0])
        if item in here and str(here[item]) != str(derived.get(item)):
            yield (
                f"{item} is {derived.get(item, 'a field')} in the set, and the service derives it "
                f"as {here[item]}"
            )
        elif item in asked and item not in here:
            yield f"the set needs --derive '{asked[item]}'"
        elif item in derived and item not in here and not read_watch(item):
            lacks_auto = not service.derives_auto
    if lacks_auto:
        yield "the set needs --derive auto"
    for field in dict.fromkeys(fields):
        if fold(field) in _spell(service.ignore):
            yield f"the set needs {field}, which the service drops with --ignore"


def _spell(values: Iterable[object]) -> set[str]:
    return {fold(str(value)) for value in values}


def _list_set(value: object) -> set[object]:
    """1d and 24h are the same."""
    values = value if type(value) is tuple else filter(None, [value])
    return {each if isinstance(each, float) else spell_target(each) for each in values}


def _show(value: object) -> str:
    if not value:
        return "not set"
    if value is True:
        return "set"
    return ", ".join(map(str, value)) if type(value) is tuple else str(value)
