"""Rules in plain words, for people who have never heard of association rules."""

import math
from collections.abc import Iterable

from qarma.core.events.values import number_text
from qarma.core.histories.derived.watches import read_watch
from qarma.core.histories.derived.wording import name_item
from qarma.core.rules.conditions import Condition, printable
from qarma.core.rules.rendered import RenderedCondition

_ALL_DIGITS = 17  # that a float has


def in_words(rendered: RenderedCondition) -> tuple[str, str]:
    """Split a condition into its subject and what is said of that."""
    condition = rendered.condition
    lower = condition.lower
    if (watch := read_watch(condition.item)) and lower and not condition.upper:
        said = ("is unusually high", "is unusually low", "is unusually unsteady")[watch.way]
        times = f", at {_round_bound(lower.value)} times its limit"
        return printable(watch.sensor), said + times * (lower.value != 1)
    name = printable(rendered.name) if rendered.label else name_in_words(rendered.name)
    if said := _say_bounds(condition):
        return name, said
    field, is_text, text = name.partition("=")
    if is_text and not name_item(rendered.name):
        return field, f"is {text}"
    return name, "occurs"


def _say_bounds(condition: Condition) -> str:
    exact = condition.equals
    if exact is None and condition.min == condition.max:
        exact = condition.min
    if exact is not None:  # perhaps a code, which takes no commas
        return f"is {exact:.0f}" if float(exact).is_integer() else f"is {_round_bound(exact)}"
    lower, upper, sides = condition.lower, condition.upper, []
    least = lower and _round_bound(lower.value, upper and upper.value)
    most = upper and _round_bound(upper.value, lower and lower.value)
    if lower and upper and not (lower.is_strict or upper.is_strict):
        if condition.is_interval:
            return f"is between {least} and {most}"
        return f"spans {most} to {least}"
    if lower:
        sides.append(f"above {least}" if lower.is_strict else f"at least {least}")
    if upper:
        sides.append(f"below {most}" if upper.is_strict else f"at most {most}")
    return "is " + " and ".join(sides) if sides else ""


def name_in_words(name: str) -> str:
    """A sensor's name as it is, and a derived item in words. Give it no name from `--labels`."""
    return printable(name_item(name) or name)


def round_value(value: float, *bounds: float | None) -> str:
    """A measured value in about three digits, or as many as keep it on its side of each bound."""
    if not math.isfinite(value):
        return number_text(value)
    given = [bound for bound in bounds if bound is not None]
    if value in given:  # so it must read as that bound does
        return _round_bound(value, *given)
    return _write(_round(value, given))


def _round_bound(bound: float, *others: float | None) -> str:
    """A bound that a person or the learner chose as a round number keeps all its digits."""
    is_round = round(bound, 2) == bound or float(f"{bound:.5g}") == bound
    apart = [other for other in others if other is not None and other != bound]
    return _write(bound if is_round else _round(bound, apart))


def _round(value: float, bounds: list[float]) -> float:
    def list_sides(number: float) -> list[int]:
        return [int(number > bound) - int(number < bound) for bound in bounds]

    whole_digits = len(f"{abs(value):.0f}")
    fewest = 3 if whole_digits < 3 or whole_digits > 15 else max(whole_digits, 4)
    roundings = (float(f"{value:.{digits}g}") for digits in range(fewest, _ALL_DIGITS))
    return next((each for each in roundings if list_sides(each) == list_sides(value)), value)


def _write(value: float) -> str:
    return f"{float(value) + 0.0:,}".removesuffix(".0")


def format_number(value: float | None) -> str | None:
    """Measured values may have 17 digits. The rule's own text keeps them all."""
    if value is None:
        return None
    is_long = len(number_text(value)) > 10 and abs(value) < 1e6
    return f"{value:.6g}" if is_long else number_text(value)


def percent(share: float | None) -> str:
    """Three digits, though never rounded up to 100%."""
    if share is None:
        return "n/a"
    return f"{min(share * 100, 99.9) if share < 1 else 100:.3g}%" if share >= 1e-6 else "0%"


def amount_text(amount: float) -> str:
    """Money, in no currency."""
    return f"{amount:,.0f}" if abs(amount) >= 100 else f"{amount:.3g}"


def span_text(length: float, unit: str | None = "seconds") -> str:
    if unit != "seconds":
        return f"{length:g} time units"
    for name, seconds in (("days", 86400), ("h", 3600), ("min", 60)):
        if length >= 2 * seconds:
            return f"{length / seconds:.3g} {name}"
    return f"{length:.0f} s"


def name_some(names: Iterable[str], count: int) -> str:
    """Such as `a, b and 7 more`."""
    shown = [printable(name if len(name) <= 60 else f"{name[:57]}...") for name in names]
    if count > len(shown):
        shown.append(f"{count - len(shown):,} more")
    return join_words(shown)


def join_words(words: list[str], joint: str = "and") -> str:
    return f" {joint} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def count_things(count: int, one: str, many: str = "") -> str:
    return f"1 {one}" if count == 1 else f"{count:,} {many or one + 's'}"
