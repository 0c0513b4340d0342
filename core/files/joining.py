"""Joins files from different systems: finds what each calls the machines, and where it has them."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from qarma.core.base.errors import Notify
from qarma.core.events.fields import Role, Roles
from qarma.core.events.long_form import ONLY_ENTITY
from qarma.core.events.options import EventOptions
from qarma.core.events.recognition.columns import list_columns
from qarma.core.events.recognition.names import OTHER_TIME, says
from qarma.core.events.tables import Table, list_entities
from qarma.core.events.times import looks_like_time
from qarma.core.events.values import brief, fold
from qarma.core.files.added_fields import add_field
from qarma.core.files.renaming import name_role, rename_entities, rename_fields

ROWS_SAMPLED = 1000
_SLACK = re.compile(r"[\s_]|(?<!\d)0+(?=\d)")


class Roll(NamedTuple):
    """What a join needs to know of a file."""

    head: Table  # all of it, or its first part
    length: int
    entities: set[str] | None  # unless it has no field for them


@dataclass(frozen=True)
class Link:
    """What makes a file fit the others."""

    fields: dict[str, str] = field(default_factory=dict)
    entities: dict[str, str] = field(default_factory=dict)
    only_entity: str | None = None

    def apply(self, table: Table, roles: Roles) -> Table:
        table = rename_fields(table, self.fields)
        if self.only_entity:
            table = add_field(table, name_role(roles, Role.ENTITY), self.only_entity)
        return rename_entities(table, roles, self.entities)


def loosen(name: str) -> str:
    """The form in which ids are the same but for leading zeros, letter case and spaces."""
    return _SLACK.sub("", name.casefold())


def take_roll(table: Table, roles: Roles) -> Roll:
    return Roll(table, table.length, list_entities(table, roles))


def join_files(
    tables: Sequence[Table],
    options: EventOptions,
    notify: Notify,
    facts: Sequence[str] = (),
    needs_time: bool = False,
) -> list[Table]:
    roles = Roles(options)
    if len(tables) == 1 and not needs_time:
        return list(tables)
    links = plan_links([take_roll(t, roles) for t in tables], options, notify, facts, needs_time)
    return [links.get(table.source, Link()).apply(table, roles) for table in tables]


def plan_links(
    rolls: Iterable[Roll],
    options: EventOptions,
    notify: Notify,
    facts: Sequence[str] = (),
    needs_time: bool = False,
) -> dict[str, Link]:
    """By file. Those that fit as they are have none."""
    roles, rolls = Roles(options), [roll for roll in rolls if roll.length]
    if options.baskets or any(_has_role(roll.head, roles, Role.ITEM) for roll in rolls):
        return {}  # shoppers' ids are often codes in which letter case counts
    # Records that are sent in their wrapping cannot be changed on the way.
    is_free = {
        r.head.source: r.head.is_plain or not (options.envelope or options.events_in) for r in rolls
    }
    known = {name for roll in rolls for name in roll.entities or ()}
    untimed = [roll for roll in rolls if not _has_role(roll.head, roles, Role.TIME)]
    seeks_time = needs_time and (len(untimed) < len(rolls) or not options.time)
    if needs_time and not (known or options.entity or options.tag) and _has_bare_log(rolls, roles):
        known = {ONLY_ENTITY}
    links = {}
    for number, roll in enumerate(rolls):
        head, fields, only = roll.head, dict[str, Role](), None
        if seeks_time and roll in untimed and is_free[head.source]:
            fields |= dict.fromkeys(_find_time(head, roles, facts, notify), Role.TIME)
        if roll in untimed and len(untimed) < len(rolls) and not fields:
            _tell_of_missing_time(head, roles, facts, notify)
        if roll.entities is None and known and is_free[head.source]:
            if name := _find_entity(head, roles, known):
                notify(
                    f"{head.source}: {brief(name)} names the machines, and is read as the entity"
                )
                fields[name] = Role.ENTITY
                own = list_entities(head, Roles(EventOptions(entity=(name,))))
                rolls[number] = roll._replace(entities=own)
            elif len(known) == 1 and (options.entity or needs_time):
                (only,) = known
                notify(f"{head.source} names no machine, so its rows go to {brief(only)}")
        names = {name: name_role(roles, role) for name, role in fields.items()}
        links[head.source] = Link(names, {}, only)
    for source, renamed in _match_spellings(rolls, is_free):
        links[source].entities.update(renamed)
        (old, new), more = min(renamed.items()), len(renamed) - 1
        notify(
            f"{source}: the id {brief(old)} is read as {brief(new)}, as the other files write it"
            + f", and {more:,} more likewise" * bool(more)
        )
    return {source: link for source, link in links.items() if link != Link()}


def _has_role(table: Table, roles: Roles, role: Role) -> bool:
    names = table.columns or list_columns(table.sample(ROWS_SAMPLED), roles)
    return any(roles.of(name) is role for name in names)


def _has_bare_log(rolls: list[Roll], roles: Roles) -> bool:
    """A log of nothing but times can only go with readings that are all of one machine."""
    if len(rolls) < 2:
        return False
    log = min(rolls, key=lambda roll: roll.length).head
    readings = {fold(n) for r in rolls if r.head is not log for n in _list_data(r.head, roles)}
    return all(
        fold(name) not in readings and (len({*map(str, own)}) < 2 or looks_like_time(own[0]))
        for name, own in _list_data(log, roles).items()
    )


def _tell_of_missing_time(table: Table, roles: Roles, facts: Sequence[str], notify: Notify) -> None:
    if not set(map(fold, facts)) & set(map(fold, table.fields())):
        notify(
            f"{table.source} has no field {roles.wanted(Role.TIME)}, so its rows meet none of the "
            "other files; name its time with --time, or list its facts in --fixed"
        )


def _list_data(table: Table, roles: Roles) -> dict[str, list[object]]:
    """The filled cells in some of its rows. A nested field could not be renamed."""
    sample = table.sample(ROWS_SAMPLED)
    plain = {name for record in sample if isinstance(record, Mapping) for name in record}
    return {
        name: [value for value in values if value is not None]
        for name, values in list_columns(sample, roles).items()
        if name in plain and roles.of(name) is Role.DATA
    }


def _find_time(table: Table, roles: Roles, facts: Sequence[str], notify: Notify) -> list[str]:
    """The first field of dates that is no end and no note of bookkeeping. Facts need no time."""
    data, rows = _list_data(table, roles), min(table.length, ROWS_SAMPLED)
    dated = [
        name
        for name, values in data.items()
        if 2 * len(values) > rows and all(looks_like_time(str(value)) for value in values[:20])
    ]
    found = [name for name in dated if not says(OTHER_TIME, name)][:1]
    if not found or set(map(fold, facts)) & set(map(fold, data)):
        return []
    wanted = roles.wanted(Role.TIME)
    notify(f"{table.source} has no field {wanted}, so {brief(found[0])} is read as its time")
    return found


def _find_entity(table: Table, roles: Roles, known: set[str]) -> str | None:
    """The one field in which most values are names of machines. Small numbers prove little."""
    loose, found = set(map(loosen, known)), []
    for name, values in _list_data(table, roles).items():
        if 2 * len(values) > min(table.length, ROWS_SAMPLED) and not any(
            isinstance(value, list | dict) for value in values
        ):
            own = {loosen(str(value).removesuffix(".0")) for value in values}
            is_telling = len(own) > 2 or not all(map(str.isdigit, own))
            found += [name] * (is_telling and 2 * len(own & loose) > len(own))
    return found[0] if len(found) == 1 else None


def _match_spellings(
    rolls: list[Roll], is_free: Mapping[str, bool]
) -> Iterator[tuple[str, dict[str, str]]]:
    """The readings' spelling wins, unless some file tells two such ids apart."""
    rolls = [roll for roll in rolls if roll.entities]
    weights = Counter[str]()
    for roll in rolls if len(rolls) > 1 else ():
        weight = roll.length if is_free[roll.head.source] else 2**62
        weights.update(dict.fromkeys(roll.entities or (), weight))
    alike = defaultdict[str, list[str]](list)
    for name in sorted(weights, key=lambda name: (-weights[name], name)):
        alike[loosen(name)].append(name)
    chosen = {
        name: names[0]
        for names in alike.values()
        if len(names) > 1 and all(len((r.entities or set()) & {*names}) < 2 for r in rolls)
        for name in names[1:]
    }
    for roll in (roll for roll in rolls if is_free[roll.head.source]):
        if renamed := {name: chosen[name] for name in chosen.keys() & (roll.entities or ())}:
            yield roll.head.source, renamed
