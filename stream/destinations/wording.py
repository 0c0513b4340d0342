"""Alerts and warnings in the words that people are sent."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import tzinfo
from typing import NamedTuple

from msgspec.structs import replace

from qarma.core.alerts.messages import Alert, Cause, Time, Value
from qarma.core.events.times import FIRST_TIMESTAMP, as_time, format_time
from qarma.core.histories.clocks import is_ahead
from qarma.core.rules.conditions import printable
from qarma.core.rules.rendered import RenderedCondition, RenderedRule
from qarma.core.rules.wording import count_things, in_words, join_words, name_in_words, round_value
from qarma.stream.answers.links import machine_path
from qarma.stream.destinations.parcels import Parcel

_MOST_RULES, _MOST_LISTED = 3, 15
_LONGEST_TITLE, _LONGEST_LINE = 120, 400
_ENDINGS = {
    None: "Its readings are back in range.",
    "closed": "Somebody has closed it.",
    "expired": "The machine's last reading has expired.",
    "replaced": "Another rule has taken over, and has opened a new alert.",
    "forgotten": "The machine has been forgotten.",
}
_COUNTED_AS = {
    "firing": ("new alert",),
    "reminder": ("unanswered alert",),
    "warning": ("warning",),
    "resolved": ("alert that has ended", "alerts that have ended"),
}


class Message(NamedTuple):
    """Plain text, without line breaks inside a title or a line."""

    title: str
    lines: list[str]
    link: str
    is_calm: bool


@dataclass(frozen=True)
class Writer:
    page_url: str
    zone: tzinfo | None
    horizon: str  # empty if there is none
    labels: Mapping[str, str]

    def write(self, parcels: list[Parcel]) -> Message:
        first = parcels[0]
        if len(parcels) > 1:
            title, lines, path = *self._summarise(parcels), "/"
        elif first.note:
            title, lines, path = first.note.title, [first.note.text], first.note.path
        else:
            title, path = _entitle(first), machine_path(first.entity)
            lines = list(self._describe(first))
        return Message(
            _fit(title, _LONGEST_TITLE),
            [_fit(line, _LONGEST_LINE) for line in lines],
            self.page_url + path,
            all(parcel.kind == "resolved" for parcel in parcels),
        )

    def show_time(self, time: Time) -> str:
        return format_time(as_time(time), self.zone)

    def _describe(self, parcel: Parcel) -> Iterator[str]:
        alert = parcel.alert
        yield f"Machine: {alert.entity}"
        if parcel.kind == "resolved":
            yield f"The alert has ended. {_ENDINGS[alert.reason]}"
            if isinstance(alert.opened, str | int | float) and alert.time is not None:
                yield f"Time: {self.show_time(alert.opened)} to {self.show_time(alert.time)}"
            yield f"Its reason was: {next(self._list_reasons(alert))}"
            return
        if parcel.kind == "reminder":
            yield "This alert is still open, and nobody has acknowledged it."
        if alert.late:
            yield "The readings came late, and the fault was over by then."
        yield from self._tell_time(alert, parcel.arrived)
        cause = alert.taken_over or alert
        yield from (f"Reason: {reason}" for reason in self._list_reasons(cause))
        if values := join_words(list(self._list_values(cause))):
            yield f"Values: {values}"
        yield f"It is {alert.risk_text}." if alert.times_limit else _tell_risk(alert)
        if alert.risk_text and alert.risk_time is not None:
            later = [
                f"{name_in_words(n)} is {round_value(v)}" for n, v in alert.risk_values.items()
            ]
            values = f", in which {join_words(later)}" * bool(later)
            yield f"That goes by the reading of {self.show_time(alert.risk_time)}{values}."

    def _tell_time(self, alert: Alert, arrived: float) -> Iterator[str]:
        if alert.arrived or (arrived and is_ahead(as_time(alert.time), arrived)):
            came = self.show_time(alert.arrived or int(arrived))
            yield f"Time: {came}; the machine's own clock is wrong"
        elif as_time(alert.time) >= FIRST_TIMESTAMP:
            yield f"Time: {self.show_time(alert.time)}"
        elif arrived:
            own = f", at the machine's own time {alert.time}" * (alert.time is not None)
            yield f"Time: {self.show_time(int(arrived))}{own}"

    def _list_reasons(self, cause: Alert | Cause) -> Iterator[str]:
        if cause.departures:
            yield from (f"{own.text}." for own in cause.departures[:_MOST_RULES])
            return
        for rule in _rank(cause):
            conditions = " and ".join(map(self._say, rule.antecedent))
            within = f" within {self.horizon}" if self.horizon else ""
            yield f"When {conditions}, then {self._say(rule.then)}{within}."

    def _say(self, condition: RenderedCondition) -> str:
        return " ".join(in_words(replace(condition, label=self.labels.get(condition.item))))

    def _list_values(self, cause: Alert | Cause) -> Iterator[str]:
        for own in cause.departures[:_MOST_RULES]:
            expected = "" if own.expected is None else f" (expected {round_value(own.expected)})"
            yield f"{own.sensor} {round_value(own.value, own.expected)}{expected}"
        conditions = [] if cause.departures else [c for r in _rank(cause) for c in r.antecedent]
        for name, condition in {c.condition.name: c for c in conditions if c.attr}.items():
            if (met := cause.values.get(name)) is not None:
                bounds = [b for c in conditions if c.item == condition.item for b in (c.min, c.max)]
                shown = [_show(one, bounds) for one in (met if isinstance(met, list) else [met])]
                subject = self.labels.get(condition.item) or name_in_words(name)
                yield f"{subject} is {' and '.join(shown)}"

    def _summarise(self, parcels: list[Parcel]) -> tuple[str, list[str]]:
        counts = Counter[str](parcel.kind for parcel in parcels)
        title = join_words(
            [
                count_things(counts[kind], *names)
                for kind, names in _COUNTED_AS.items()
                if counts[kind]
            ]
        )
        ended = {parcel.mark for parcel in parcels if parcel.kind == "resolved"}
        opened = {parcel.mark for parcel in parcels if parcel.kind == "firing"}
        still_open = [p.alert for p in parcels if p.body and p.mark not in ended]
        over = [
            f"{own.entity}: a fault was over when its readings came."
            for own in still_open
            if own.late
        ]
        still_open = [own for own in still_open if not own.late]
        still_open.sort(key=lambda alert: alert.urgency, reverse=True)
        listed = [self._outline(alert) for alert in still_open[:_MOST_LISTED]]
        others = [f"{parcel.note.title}." for parcel in parcels if parcel.note] + over
        others += [
            f"{p.entity}: {'an alert opened and' if p.mark in opened else 'the alert'} has ended."
            for p in parcels
            if p.kind == "resolved"
        ]
        listed += others[: _MOST_LISTED - len(listed)]
        lines = [f"So much has happened at once that this is a summary: {title}.", *listed]
        if more := len(still_open) + len(others) - len(listed):
            lines.append(f"The page has {more:,} more.")
        return title, lines

    def _outline(self, alert: Alert) -> str:
        since = (
            "" if alert.time is None else f", since {self.show_time(alert.arrived or alert.time)}"
        )
        why = join_words(list(self._list_values(alert))) or next(self._list_reasons(alert))
        risk = f"; {alert.risk_text}" if alert.risk_text else ""
        return f"{alert.entity}{since}: {why.removesuffix('.')}{risk}."


def _entitle(parcel: Parcel) -> str:
    if parcel.kind == "resolved":
        return f"{parcel.entity}: the alert has ended"
    if parcel.alert.late:
        return f"{parcel.entity} had a fault, which is over"
    still = "still " * (parcel.kind == "reminder")
    for own in parcel.alert.departures[:1]:
        return f"{parcel.entity}: {own.sensor} is {still}unusual"
    return f"{parcel.entity} {still}needs attention"


def _tell_risk(alert: Alert) -> str:
    return f"Risk: {alert.risk_text or 'not known'}."


def _rank(cause: Alert | Cause) -> list[RenderedRule]:
    return sorted(cause.rules, key=lambda rule: -(rule.confidence or 0))[:_MOST_RULES]


def _show(value: Value, bounds: list[int | float | None]) -> str:
    return str(value) if isinstance(value, str | bool) else round_value(value, *bounds)


def _fit(text: str, most: int) -> str:
    text = printable(text)
    return text if len(text) <= most else f"{text[: most - 1]}…"
