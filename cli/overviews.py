"""What the service says of its health, its alert sets and its decisions, as text for a person."""

from collections.abc import Iterable, Iterator, Mapping

import msgspec

from qarma.cli.terminal import describe_cause, describe_values, table
from qarma.core.alerts.scoring.results import FiringScores
from qarma.core.governance.results import Comparison, DecisionEntry
from qarma.core.histories.derived.watches import read_watch
from qarma.core.rules.conditions import printable
from qarma.core.rules.wording import count_things, percent, span_text
from qarma.stream.answers.alerts import ListedAlert, OpenAlerts
from qarma.stream.answers.decisions import AlertSets, Candidate, Snooze, Trial
from qarma.stream.answers.status import DestinationStatus, Status

_SETS_SHOWN = 10  # the latest, since a rollback seldom goes further


class Overview(msgspec.Struct):
    """`sets` and `alerts` are None if the service cannot give them just now."""

    status: Status
    sets: AlertSets | None
    alerts: OpenAlerts | None
    snoozes: list[Snooze]


def show_status(overview: Overview) -> str:
    status, sets, alerts = overview.status, overview.sets, overview.alerts
    remine, age = status.remine, status.rules_age
    mined = "none yet" if age is None else f"number {status.rules_version}, {span_text(age)} ago"
    facts = [
        ("Health", "ready" if status.ready else f"NOT READY: {status.problem}"),
        ("Workers", ", ".join(worker.address for worker in status.workers)),
        (
            "Events",
            f"{status.events:,} taken in, {status.rejected:,} rejected; "
            f"{status.events_per_second:,.0f} a second",
        ),
        ("Lag", f"{status.lag:,} messages to read, {status.shard_lag:,} batches to merge"),
        ("Last remine", mined + ("" if remine.state == "idle" else f"; now {remine.state}")),
        ("Remine error", remine.error),
        ("Waiting for", status.waiting_for),
        *(("Alert set", own.message) for own in status.targets if own.alert_rules),
        *(("Delivery", _tell_of_delivery(own)) for own in status.destinations),
        *(("Notice", notice) for notice in status.notices),
    ]
    parts = [_join_lines(f"{name:13}{value}" for name, value in facts if value)]
    parts.append(
        _show_in_force(sets, is_brief=True) if sets else "The alert set cannot be read just now.\n"
    )
    parts.append(_show_open(alerts) if alerts else "The open alerts cannot be read just now.\n")
    if alerts and alerts.near:
        parts.append(_show_near(alerts))
    if overview.snoozes:
        rows = [(each.entity, each.until, each.note) for each in overview.snoozes]
        parts.append(table(("snoozed", "until", "note"), rows, left=3))
    return "\n".join(parts)


def _tell_of_delivery(own: DestinationStatus) -> str:
    others = {"too old": own.too_old, "set aside": own.set_aside, "lost": own.lost}
    counts = [f"{own.delivered:,} delivered", f"{own.waiting:,} waiting"]
    counts += [f"{count:,} {what}" for what, count in others.items() if count]
    return f"{own.name}: {', '.join(counts)}"


def _show_in_force(sets: AlertSets, is_brief: bool = False) -> str:
    name = f"Alert set {sets.in_force}" if sets.in_force else "Alert set"
    mode = "need approval" if sets.awaits_approval else "take effect at once"
    text = f"{name}: {count_things(len(sets.rules), 'rule')}; new sets {mode}\n"
    # There are three for each sensor.
    plain = [
        rule
        for rule in sets.rules
        if is_brief and read_watch(rule.text.rpartition(" >= 1 -> ")[0])
        if not (rule.pinned or rule.feedback.acknowledged)
    ]
    if shown := [rule for rule in sets.rules if rule not in plain]:
        rows = [
            (
                rule.id,
                rule.text,
                "typed" if rule.typed else "pinned" if rule.pinned else "",
                rule.feedback.real_faults,
                rule.feedback.false_alarms,
            )
            for rule in shown
        ]
        text += table(("id", "rule", "", "real faults", "false alarms"), rows, left=3)
    if plain:
        text += f"{len(plain):,} of them watch for what is unusual; `qarma sets` lists all.\n"
    if sets.candidate:
        text += f"The candidate {sets.candidate} waits: see `qarma candidate`.\n"
    return text


def _show_open(alerts: OpenAlerts) -> str:
    total, shown = alerts.open_total, alerts.open
    first = "most urgent" if any(a.margin is not None or a.times_limit for a in shown) else "latest"
    head = count_things(total, "open alert") + f"; the {first} {len(shown)}" * (total > len(shown))
    rows = [
        (
            alert.id,
            alert.entity,
            alert.arrived or ("" if alert.time is None else alert.time),
            _describe_state(alert),
            *describe_cause(alert.taken_over or alert),
            alert.risk_text or "",
        )
        for alert in shown
    ]
    risk = "risk now" * any(alert.risk_text for alert in shown)
    header = ("id", "entity", "since", "state", "rule", "values", risk)
    return f"{head}\n" + (table(header, rows, left=7) if rows else "")


def _show_near(alerts: OpenAlerts) -> str:
    rows = [
        (own.entity, own.risk_time, describe_values(own.risk_values), own.risk_text or "")
        for own in alerts.near
    ]
    head = count_things(alerts.near_total, "entity is", "entities are") + " close to an alert\n"
    return head + table(("entity", "at", "values", "risk"), rows, left=4)


def _describe_state(alert: ListedAlert) -> str:
    seen = alert.acknowledgement
    state = (seen.outcome or "acknowledged").replace("_", " ") if seen else "new"
    state += ", taken over by another rule" * bool(alert.taken_over or alert.replaces)
    return state + ", snoozed" * bool(alert.snoozed_until)


def show_sets(sets: AlertSets, with_all: bool) -> str:
    parts = [_show_in_force(sets)]
    if sets.disabled:
        rows = [(rule.id, rule.text, rule.time) for rule in sets.disabled]
        parts.append(table(("disabled", "rule", "since"), rows, left=3))
    if sets.suppressed:
        rows = [(rule.id, rule.text, rule.resembles) for rule in sets.suppressed]
        parts.append(table(("left out", "rule", "resembles"), rows, left=3))
    shown = sets.sets[: None if with_all else _SETS_SHOWN]
    for each in shown:
        head = f"Set {each.number}, {each.source} {each.time}"
        rules = [f"  {rule.id}  {rule.text}" for rule in each.rules]
        parts.append(_join_lines([head + " (in force)" * each.in_force, *rules]))
    if hidden := len(sets.sets) - len(shown):
        parts.append(f"--all shows {count_things(hidden, 'earlier set')} too.\n")
    return "\n".join(parts)


def show_candidate(candidate: Candidate) -> str:
    parts = [f"Candidate {candidate.id}, from remine {candidate.rules_version}\n"]
    for target in candidate.targets:
        changes = [
            f"  {sign} {rule.id}  {rule.text}"
            for sign, part in (("+", target.added), ("-", target.removed))
            for rule in part
        ]
        kept = count_things(len(target.rules) - len(target.added), "rule")
        warnings = [f"Warning: {warning.message}" for warning in target.warnings]
        notes = [f"  {target.note}"] if target.note else []
        parts.append(_join_lines([f"{target.target}: keeps {kept}", *changes, *notes, *warnings]))
        if any(rule.is_unusual for rule in target.rules):
            continue
        if target.since:
            title = f"In shadow, on the histories that have come since {target.since}"
            parts.append(_show_comparison(title, target.shadow))
        title = "On all stored histories, most of which the candidate learned from"
        parts.append(_show_comparison(title, target.stored))
    return "\n".join([*parts, f"`qarma approve {candidate.id}` puts it in force.\n"])


def _show_comparison(title: str, scores: Comparison) -> str:
    columns = {"candidate": scores.candidate, "in force": scores.in_force}
    return f"{title}\n{_compare_scores(columns)}"


def show_trial(trial: Trial) -> str:
    rule = trial.rule
    columns = {"this rule": trial.record, "in force": trial.in_force, "together": trial.with_rule}
    return (
        _join_lines([f"{rule.id}  {rule.text}", "", "On the stored histories"])
        + _compare_scores(columns)
        + _join_lines(f"Warning: {warning}" for warning in trial.warnings)
    )


def _compare_scores(columns: Mapping[str, FiringScores]) -> str:
    figures = [dict(_list_figures(scores)) for scores in columns.values()]
    return table(("", *columns), [(name, *(f[name] for f in figures)) for name in figures[0]])


def _list_figures(scores: FiringScores) -> Iterator[tuple[str, str]]:
    right, wrong = scores.tp, scores.fp
    if scores.failures is not None:
        warning = scores.warning_time_median
        yield "failures caught", f"{scores.failures_caught:,} of {scores.failures:,}"
        yield "false visits", f"{scores.false_visits:,}"
        unit = scores.time_unit or "units"
        yield "median warning", span_text(warning, unit) if isinstance(warning, float) else "n/a"
    else:
        yield "failures caught", f"{right:,} of {right + scores.fn:,}"
    yield "false alarms", f"{wrong:,} of {wrong + scores.tn:,}"
    yield "precision", percent(right / (right + wrong) if right + wrong else None)


def show_decisions(decisions: Iterable[DecisionEntry]) -> str:
    rows = [(d.number, d.time, d.by, d.summary, d.note) for d in decisions]
    return table(("", "time", "by", "decision", "note"), rows, left=5)


def _join_lines(lines: Iterable[str]) -> str:
    """Names and notes are other people's text, and must not act on the terminal."""
    return "".join(printable(line) + "\n" for line in lines)
