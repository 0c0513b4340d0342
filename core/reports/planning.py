"""A backtest's money and risks as sentences, and as tables that have their header first."""

from qarma.core.alerts.risk.model import HANDFUL
from qarma.core.alerts.scoring.results import Cost, TargetResult
from qarma.core.rules.wording import amount_text, join_words, percent, span_text


def state_costs(target: TargetResult) -> str:
    costs = target.costs
    assert costs
    ours, rivals = costs.alerts, list(_name_ways(target).items())[1:]
    beside = join_words([f"{amount_text(own.total)} for {name}" for name, own in rivals])
    if not (ours.failures_caught or ours.false_visits):
        return f"No alert called for a visit, so the test would have cost {beside}."
    said = f"With these alerts the test would have cost {_tell_total(ours)}, against {beside}."
    cheapest, rival = min(rivals, key=lambda pair: pair[1].total)
    if costs.saving <= 0:
        verdict = "So the alerts did not pay."
    elif rival.total < ours.total:
        verdict = f"So they pay, but {cheapest} would have cost less."
    elif costs.saving_interval and costs.saving_interval[0] <= 0:
        verdict = f"So they save {amount_text(costs.saving)}, which may be luck."
    else:
        saving = amount_text(costs.saving) + _tell_ends(costs.saving_interval)
        verdict = f"So they save {saving} on doing nothing."
    is_late = not target.has_horizon or target.is_no_warning
    although = ", although these alerts come with little or no warning" * is_late
    return f"{said} {verdict} This assumes that {costs.assumption}{although}."


def compare_costs(target: TargetResult) -> list[list[str]]:
    failures = target.count_failures()[1]
    return [["", "cost", "failures caught", "false visits"]] + [
        [
            name,
            _tell_total(own),
            f"{own.failures_caught:,} of {failures:,}",
            f"{own.false_visits:,}",
        ]
        for name, own in _name_ways(target).items()
    ]


def explain_costs(target: TargetResult) -> str:
    costs = target.costs
    assert costs
    lines = [
        f"A missed failure costs {amount_text(costs.failure_cost)}, and each visit "
        f"{amount_text(costs.visit_cost)}. This assumes that {costs.assumption}."
    ]
    if costs.fixed_interval:
        lines.append(
            "A planned visit prevents a failure that would have come within the horizon. Its "
            "interval is the best one for the test itself, which favours it."
        )
    if not costs.single_threshold:
        lines.append("No single threshold paid in training.")
    if costs.alerts.interval:
        lines.append("In brackets: where the cost would likely lie for as many other machines.")
    return " ".join(lines)


def tell_of_no_risks(target: TargetResult) -> str:
    return (
        f"no risk is given for {target.target}: that takes alert rules which have caught at least "
        f"{HANDFUL} failures in training"
    )


def list_trades(target: TargetResult) -> list[list[str]]:
    failures = target.count_failures()[1]
    return [["failures caught", "visits", "to aim for this"]] + [
        [
            f"{own.failures_caught:,} of {failures:,}",
            f"{own.visits:,}",
            f"--failure-cost {own.best_for[len(own.best_for) // 2]} --visit-cost 1",
        ]
        for own in target.trade_off
        if own.best_for and own.visits
    ]


def list_risks(target: TargetResult) -> list[list[str]]:
    assert target.risk
    return [["risk", "readings", "stated on average", "really failed"]] + [
        [f"{b.low:.0%} to {b.high:.0%}", f"{b.histories:,}", percent(b.stated), percent(b.failed)]
        for b in target.risk.bins
    ]


def tell_ranges(target: TargetResult) -> str:
    risk = target.risk
    assert risk
    if not risk.ranges:
        return "No reading was given a time left."
    said = (
        f"A failure followed {risk.ranges_due:,} of the {risk.ranges:,} readings that were given "
        "a time left, within two horizons."
    )
    if not risk.ranges_due:
        return said
    share = risk.ranges_held / risk.ranges_due
    return f"{said} Among those, the range held the true time in {share:.0%}. It aims for 80%."


def _name_ways(target: TargetResult) -> dict[str, Cost]:
    costs = target.costs
    assert costs
    ways = {"these alerts": costs.alerts, "doing nothing": costs.do_nothing}
    if fixed := costs.fixed_interval:
        every = span_text(float(f"{fixed.every:.3g}"), target.time_unit)
        ways[f"a visit every {every}"] = fixed
    if costs.single_threshold:
        ways["the best single threshold"] = costs.single_threshold
    return ways


def _tell_total(cost: Cost) -> str:
    return amount_text(cost.total) + _tell_ends(cost.interval)


def _tell_ends(ends: list[float] | None) -> str:
    return " ({} to {})".format(*map(amount_text, ends)) if ends else ""
