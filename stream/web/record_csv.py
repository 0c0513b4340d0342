"""A month's record as one table for a spreadsheet, and the words that its page shares."""

import csv
import io
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from datetime import UTC, datetime
from itertools import islice

from qarma.core.alerts.scoring.sent_alerts import Fate
from qarma.core.events.times import FIRST_TIMESTAMP, time_json
from qarma.core.histories.options import DataOptions
from qarma.core.rules.rendered import RenderedRule
from qarma.core.rules.rendering import labelled, rule_text
from qarma.stream.queries import months
from qarma.stream.queries.monthly_record import AnsweredAlert, MonthRecord, write_length
from qarma.stream.web import parameters as given

MONTH = given.text(
    "month",
    "Such as 2026-03. By default, the latest month that has an alert.",
    pattern=months.PATTERN,
)

_COLUMNS = (
    *("kind", "time", "machine", "target", "result", "remark", "rule", "alert_id", "sent"),
    *("ended", "answered", "minutes_to_answer", "by", "note", "alerts", "real_faults"),
    *("false_alarms", "unanswered"),
)
# Without the byte order mark, Excel garbles every name that is not ASCII.
RECORD_HEADER = ("\ufeff" + ",".join(_COLUMNS) + "\r\n").encode()
_ROWS_AT_ONCE = 1000
# In many countries, spreadsheets begin a cell after a semicolon too.
_FORMULA = re.compile(r'(^|[;\t])(?=[\s"]*[=+\-@])')
_LAST_SHOWN = 253402214399  # a day before the calendar's end, which no zone passes

_FATES = {
    Fate.CAUGHT: "An alert came in time.",
    Fate.CAUGHT_AFTERWARDS: "An alert was sent only when its readings came, too late.",
    Fate.MISSED: "No alert warned of it.",
    Fate.MISSED_AFTERWARDS: "Its readings came only after the failure, and raised no alert.",
    Fate.TOO_LATE: "An alert came less than {lead} before it, which is too late to act.",
    Fate.NO_RULES: "No alert rule was in force yet when its readings came.",
    Fate.NO_READINGS: "No reading of the running machine is stored {before}.",
    Fate.NO_TIME: "It has no time, so no alert can be matched to it.",
    Fate.ALERTS_LOST: "The alerts of that time are not in this record.",
}

_Row = dict[str, str | float | None]


def explain_fate(fate: Fate, options: DataOptions) -> str:
    if fate is Fate.NO_READINGS and not options.horizon:
        return "No reading has its very time, and without --horizon, earlier alerts do not count."
    before = options.horizon and f"for the {write_length(options.horizon)} before it"
    return _FATES[fate].format(lead=options.lead and write_length(options.lead), before=before)


def write_record(
    record: MonthRecord, options: DataOptions, labels: Mapping[str, str]
) -> Iterator[bytes]:
    """The rows below `RECORD_HEADER`, many at a time."""
    rows = _Rows(record, options, labels).list_all()
    while some := list(islice(rows, _ROWS_AT_ONCE)):
        text = io.StringIO()
        csv.writer(text).writerows([_defuse(row.get(name)) for name in _COLUMNS] for row in some)
        yield text.getvalue().encode()


def _defuse(cell: str | float | None) -> str | float | None:
    """An apostrophe keeps a spreadsheet from running a name or a note as a formula."""
    return _FORMULA.sub(r"\1'", cell) if isinstance(cell, str) else cell


class _Rows:
    def __init__(
        self, record: MonthRecord, options: DataOptions, labels: Mapping[str, str]
    ) -> None:
        self._record, self._options, self._zone = record, options, options.zone or UTC
        self._texts = {name: _write_rule(rule, labels) for name, rule in record.rules.items()}

    def list_all(self) -> Iterator[_Row]:
        record = self._record
        title = f"{record.month.name}, with times in {self._options.timezone or 'UTC'}"
        yield {"kind": "month", "remark": title, **asdict(record.total)}
        for note in record.notes:
            yield {"kind": "limit", "remark": note}
        yield from map(self._describe_alert, record.alerts)
        for own in record.failures or ():
            result = "missed" if own.is_missed else own.fate.value if own.alert else "not judged"
            yield {
                "kind": "failure",
                "time": self._show(own.failure.time),
                "machine": own.failure.entity,
                "target": own.failure.target,
                "result": result,
                "remark": explain_fate(own.fate, self._options),
                "alert_id": own.alert,
            }
        for name, tally in record.by_rule.items():
            yield {"kind": "rule", "rule": self._texts[name], **asdict(tally)}
        for name, tally in record.by_entity.items():
            yield {"kind": "machine", "machine": name, **asdict(tally)}

    def _describe_alert(self, own: AnsweredAlert) -> _Row:
        alert, answer, wait = own.alert, own.answer, own.wait
        said = answer.statements if answer else []
        names = dict.fromkeys(each.by for each in said if each.by)
        notes = [
            f"{each.by or 'Unsigned'}: {each.note}" if len(said) > 1 else each.note
            for each in said
            if each.note
        ]
        return {
            "kind": "alert",
            "time": self._show(alert.opened),
            "machine": alert.entity,
            "target": alert.target,
            "result": (answer.outcome or "seen").replace("_", " ") if answer else "not answered",
            "remark": ", ".join(
                filter(None, ["from old readings" * own.is_backfilled, alert.reason])
            ),
            "rule": self._texts.get(alert.rules[0]),
            "alert_id": alert.id,
            "sent": self._show(alert.sent),
            "ended": self._show(alert.resolved),
            "answered": self._show(answer.first_time if answer else None),
            "minutes_to_answer": None if wait is None else round(wait / 60, 1),
            "by": ", ".join(names),
            "note": " | ".join(notes),
        }

    def _show(self, time: float | None) -> str | float | None:
        """In local time and without a zone, which spreadsheets cannot read."""
        if time is None or math.isnan(time):
            return None
        if not FIRST_TIMESTAMP <= time <= _LAST_SHOWN:
            return time_json(time)
        return datetime.fromtimestamp(time, self._zone).strftime("%Y-%m-%d %H:%M:%S")


def _write_rule(rule: RenderedRule, labels: Mapping[str, str]) -> str:
    *conditions, then = (labelled(own.condition, labels) for own in (*rule.antecedent, rule.then))
    return rule_text(conditions, then)
