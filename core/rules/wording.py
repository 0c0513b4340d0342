"""Rules in plain words, for people who have never heard of association rules."""

from collections.abc import Iterable

from qarma.core.events.values import number_text
from qarma.core.histories.derived.watches import read_watch
from qarma.core.rules.conditions import printable
from qarma.core.rules.rendered import RenderedCondition


def in_words(condition: RenderedCondition) -> tuple[str, str]:
    """Split a condition into its subject and what is said of that."""
    least, most, exact = map(format_number, (condition.min, condition.max, condition.equals))
    name = printable(condition.name)
    if (watch := read_watch(condition.item)) and least and not most:
        said = ("is unusually high", "is unusually low", "is unusually unsteady")[watch.way]
        return printable(watch.sensor), said + f", at {least} times its limit" * (least != "1")
    if exact or (least and least == most):
        return name, f"is {exact or least}"
    if condition.min is not None and condition.max is not None:
        is_interval = condition.min <= condition.max
        return name, f"is between {least} and {most}" if is_interval else f"spans {most} to {least}"
    if least or most:
        return name, f"is at least {least}" if least else f"is at most {most}"
    field, is_text, text = name.partition("=")
    return (field, f"is {text}") if is_text else (name, "occurs")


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
