"""What a planner asks: whether rules hold later, what they save, and whose risk is highest."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.metrics import average_precision_score

from benchmarks.common import run, show
from benchmarks.derived import add_expert_columns
from benchmarks.fleets import boost, fleets, make_booster, tabulate
from qarma.core.alerts.ledger import Ledger
from qarma.core.alerts.objectives import LeastCost
from qarma.core.alerts.scoring.fleet_scores import score_firings
from qarma.core.alerts.scoring.folds import assign_folds
from qarma.core.backtesting import backtest, backtest_folds, split, walk_forward
from qarma.core.events.times import as_time
from qarma.core.histories.loading import make_histories
from qarma.core.histories.outcomes import find_outcomes, measure_time_left
from qarma.core.rules.wording import span_text

Rows = Iterator[tuple[Any, ...]]
RATIOS = (3, 10, 100)


def forward_rows() -> Rows:
    """Each split is at the day by which this share of the failures has happened."""
    name, frame, options = next(fleets())
    histories, auto = make_histories(frame, options, None, print), replace(options, derive="auto")
    expert, table = add_expert_columns(name, frame, options), []
    failed_at = find_outcomes(histories, options.target[0], options).occurrences[1]
    for share in (0.3, 0.4, 0.5, 0.6, 0.7, 0.8):
        cut = np.quantile(failed_at, share, method="higher")
        (ours,) = backtest(*split(histories, "time", 0, cut), auto).targets
        theirs = boost_later(expert, options, cut, np.inf)
        table.append([ours.f1, ours.failure_f1, theirs.f1, theirs.failure_f1])
        day, caught = np.datetime64(int(cut), "s").astype("M8[D]"), ours.count_failures()
        counts = "{} of {}".format(*caught), ours.false_visits
        yield f"{day} ({share:.0%})", *counts, *(f"{f1:.3f}" for f1 in table[-1])
    yield "**Mean**", "", "", *(f"**{f1:.3f}**" for f1 in np.mean(table, axis=0))


def fire_later(expert: Any, options: Any, cut: float) -> Any:
    """Where boosting fires, if it learns from the histories before the cut."""
    is_past, values = expert.keys.time < cut, tabulate(expert, options)
    past = expert.take(is_past)
    outcomes = find_outcomes(past, options.target[0], options)
    known = outcomes.known
    learned = values[is_past][known], outcomes.positive[known], past.keys.entity[known]
    return boost(*learned, values, is_tuned=True)


def boost_later(expert: Any, options: Any, *cuts: float) -> Any:
    """It learns again at each cut but the last."""
    time, fired = expert.keys.time, np.zeros(len(expert), np.bool_)
    for cut, end in pairwise(cuts):
        fired |= fire_later(expert, options, cut) & (cut <= time) & (time < end)
    test = expert.take(time >= cuts[0])
    scored = test.keys.entity, test.keys.time, find_outcomes(test, options.target[0], options)
    return score_firings(*scored, fired[time >= cuts[0]], options.horizon)


def walk_rows() -> Rows:
    name, frame, options = next(fleets())
    histories = make_histories(frame, options, None, print)
    (ours,) = walk_forward(histories, replace(options, derive="auto"), 10).targets
    cuts = [as_time(step.start) for step in ours.steps]
    models = {
        f"qarma, with {sum(step.added for step in ours.steps)} rules ever added": ours,
        "Boosting": boost_later(add_expert_columns(name, frame, options), options, *cuts, np.inf),
        "The best single threshold": ours.baselines.single_threshold,
        "Always fire": ours.baselines.always_fire,
    }
    for model, own in models.items():
        caught = "{} of {}".format(*own.count_failures())
        yield model, caught, own.false_visits, f"{own.f1:.3f}", f"{own.failure_f1:.3f}"


def boost_for_costs(histories: Any, options: Any, is_tuned: bool) -> dict[int, Any]:
    """Scores in three folds. Each threshold is the cheapest on inner folds of the training part."""
    keys, outcomes = histories.keys, find_outcomes(histories, options.target[0], options)
    # Or it would stop early in the last fit and not in the inner ones, whose risks then differ.
    values, model = tabulate(histories, options), make_booster(is_tuned)
    model.set_params(early_stopping=False)
    fired = {ratio: np.zeros(len(histories), np.bool_) for ratio in RATIOS}
    for test in (assign_folds(keys, 3) == fold for fold in range(3)):
        train = ~test & outcomes.known
        past, positive = values[train], outcomes.positive[train]
        inner, risk = np.unique(keys.entity[train], return_inverse=True)[1] % 3, np.zeros(len(past))
        for held in (inner == fold for fold in range(3)):
            risk[held] = model.fit(past[~held], positive[~held]).predict_proba(past[held])[:, 1]
        later = model.fit(past, positive).predict_proba(values[test])[:, 1]
        levels = np.unique(np.quantile(risk, 1 - np.geomspace(1e-4, 1, 300)))
        for ratio in RATIOS:
            failures = len(outcomes.occurrences[0])
            ledger = Ledger.of(keys, outcomes, options.horizon, LeastCost(ratio, 1), failures)
            ledger = ledger.take(np.flatnonzero(train[outcomes.known]))
            saved = np.array([ledger.save(risk >= level) for level in levels])
            fired[ratio][test] = later >= np.median(levels[saved == saved.max()])
    scored = keys.entity, keys.time, outcomes
    return {ratio: score_firings(*scored, own, options.horizon) for ratio, own in fired.items()}


def add_up(scores: Any, ratio: int) -> float:
    caught, failures = scores.count_failures()
    return LeastCost(ratio, 1).add_up(failures - caught, caught + scores.false_visits)


def cost_rows(*names: str) -> Rows:
    """The peer is the cheaper of the usual boosting and the shallow one, picked on the test."""
    for name, frame, options in (fleet for fleet in fleets() if fleet[0] in names):
        histories = make_histories(frame, options, None, print)
        expert = add_expert_columns(name, frame, options)
        peers = [boost_for_costs(expert, options, is_tuned) for is_tuned in (False, True)]
        for ratio in RATIOS:
            priced = replace(options, derive="auto", failure_cost=ratio, visit_cost=1)
            (ours,) = backtest_folds(histories, priced, 3, fit_all=False).targets
            costs, theirs = ours.costs, min(add_up(peer[ratio], ratio) for peer in peers)
            others = costs.do_nothing, costs.fixed_interval, costs.single_threshold
            yield (
                *(name, ratio, "{} of {}".format(*ours.count_failures()), ours.false_visits),
                span_text(ours.warning_time_median, ours.time_unit),
                *(f"{total:,.0f}" for total in (costs.alerts.total, theirs)),
                f"{costs.alerts.total / theirs:.2f}",
                *(f"{own.total:,.0f}" if own else "none" for own in others),
            )


def measure_miscalibration(risk: Any, positive: Any) -> float:
    """The mean gap in five even bins of the risks from 0.1."""
    bins = np.digitize(risk, np.linspace(0.1, 1.0001, 6))
    rows = [bins == number for number in range(1, 6) if (bins == number).any()]
    return float(np.mean([abs(risk[own].mean() - positive[own].mean()) for own in rows]))


def boost_risks(histories: Any, options: Any, is_tuned: bool) -> tuple[Any, Any, Any]:
    """Each history's risk, its boosted quantiles, and those widened to hold 80% on inner folds."""
    keys, outcomes = histories.keys, find_outcomes(histories, options.target[0], options)
    values, left = tabulate(histories, options), measure_time_left(keys, outcomes)[1]
    risk, (plain, widened) = np.zeros(len(values)), np.zeros((2, len(values), 2))

    def find_ends(train: Any, test: Any) -> Any:
        train = train & (left <= 2 * options.horizon)
        models = (HistGradientBoostingRegressor(loss="quantile", quantile=q) for q in (0.1, 0.9))
        return np.transpose(
            [m.fit(values[train], left[train]).predict(values[test]) for m in models]
        )

    for test in (assign_folds(keys, 3) == fold for fold in range(3)):
        train = ~test & outcomes.known
        model = make_booster(is_tuned).fit(values[train], outcomes.positive[train])
        risk[test], plain[test] = model.predict_proba(values[test])[:, 1], find_ends(train, test)
        inner, misses = np.unique(keys.entity * train, return_inverse=True)[1] % 3, []
        for fold in range(3):
            held = outcomes.positive & train & (inner == fold)
            low, high = find_ends(train & (inner != fold), held).T
            misses.append(np.maximum(low - left[held], left[held] - high))
        widened[test] = plain[test] + np.quantile(np.concatenate(misses), 0.8) * np.array([-1, 1])
    return risk, plain, widened.clip(0)


def describe_risks(histories: Any, options: Any, risk: Any, *ranges: Any) -> list[str]:
    outcomes = find_outcomes(histories, options.target[0], options)
    left, known = measure_time_left(histories.keys, outcomes)[1], outcomes.known & ~np.isnan(risk)
    positive = outcomes.positive[known]
    said = [f"{measure_miscalibration(risk[known], positive):.3f}"]
    said.append(f"{average_precision_score(positive, risk[known]):.3f}")
    for low, high in (ends.T for ends in ranges):
        given = (risk >= 0.5) & ~np.isnan(low)
        held = ((low <= left) & (left <= high))[given].mean()
        said.append(f"{held:.0%}, {(high - low)[given].mean():.1f} wide")
    return said


def risk_rows(*names: str) -> Rows:
    for name, frame, options in (fleet for fleet in fleets() if fleet[0] in names):
        histories, has_ranges = make_histories(frame, options, None, print), name != "Devices"
        for derive in ((), "auto"):
            run = backtest_folds(histories, replace(options, derive=derive), 3, fit_all=False)
            risk, low, high, _ = run.firings.targets[0].ratings
            ranges = [np.column_stack([low, high])] * has_ranges
            title = f"{name}, {'derived' if derive else 'raw'}"
            yield title, "qarma", *describe_risks(run.firings.histories, options, risk, *ranges)
            seen = add_expert_columns(name, frame, options) if derive else histories
            risk, *ranges = boost_risks(seen, options, is_tuned=not has_ranges)
            yield "", "Boosting", *describe_risks(seen, options, risk, *ranges * has_ranges)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    f1s = ["Row F1", "Failure F1"]
    forward = ["Split", "Caught", "False visits", *f1s, *(f"Boosting: {f1}" for f1 in f1s)]
    costs = [
        "Fleet",
        "Ratio",
        "Caught",
        "False visits",
        "Warning",
        "qarma",
        "Boosting",
        "Against it",
    ]
    costs += ["Nothing", "Fixed interval", "Threshold"]
    risks = ["Data", "Model", "Off by", "Average precision", "Range", "Widened"]
    tables = {
        "forward": (forward, forward_rows),
        "walk": (["Model", "Caught", "False visits", *f1s], walk_rows),
    }
    for fleet in ("Devices", "FD001", "FD002"):
        tables[f"cost-{fleet}"] = costs, partial(cost_rows, fleet)
        tables[f"risk-{fleet}"] = risks, partial(risk_rows, fleet)
    run({n: lambda n=n: show(n, tables[n][0], tables[n][1]()) for n in tables})
