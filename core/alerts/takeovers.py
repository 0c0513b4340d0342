"""Whether the rules that fire on an open alert still tell of the fault that it was opened for.

Rules are compared by their kind, which is what they bound and from which side. So a threshold that
a remine has moved is no new fault.
"""

from collections.abc import Iterable

from qarma.core.histories.derived.watches import read_watch
from qarma.core.rules.rendered import RenderedCondition, RenderedRule

Kind = list[str]


def list_kinds(rules: Iterable[RenderedRule]) -> list[Kind]:
    return [
        sorted(side for each in rule.antecedent for side in _list_sides(each)) for rule in rules
    ]


def has_taken_over(firing: list[Kind], known: list[Kind]) -> bool:
    return not any(kind in known for kind in firing)


def is_new_fault(firing: list[Kind], known: list[Kind]) -> bool:
    """A known rule that keeps firing, as on a faulty sensor, must not hide an unrelated one."""
    sides = {side for kind in known for side in kind}
    return has_taken_over(firing, known) or any(map(sides.isdisjoint, firing))


def _list_sides(condition: RenderedCondition) -> list[str]:
    if watch := read_watch(condition.item):  # a sensor that has moved will soon be unsteady too
        return [f"{watch.sensor} unusual"]
    name = f"{condition.item} {condition.attr or ''}"
    bounds = {"min": condition.min, "max": condition.max}
    return [f"{name} {side}" for side, bound in bounds.items() if bound is not None] or [name]
