"""Alerts on machines never seen; their speed; whether known rules come back and stay put."""

import json
import os
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas
from msgspec import to_builtins
from sklearn.ensemble import HistGradientBoostingClassifier

from benchmarks.common import ai4i, command, data_folder, run, scratch, show
from benchmarks.releases import LAST_RELEASE, install_release
from qarma.core.alerts.scoring.fleet_scores import score_firings
from qarma.core.alerts.scoring.folds import assign_folds
from qarma.core.backtesting import backtest_folds
from qarma.core.histories.loading import make_histories
from qarma.core.histories.outcomes import find_outcomes, is_evidence
from qarma.core.learning import learn
from qarma.core.options import Options
from tests.support import planted

Rows = Iterator[tuple[Any, ...]]
TARGET = "failure>=1"


def fleets() -> Iterator[tuple[str, pandas.DataFrame, Options]]:
    devices = pandas.read_csv(data_folder() / "device-failure/device_failure.csv.gz")
    devices = devices.rename(columns={"device": "entity", "date": "time"})
    yield "Devices", devices, Options.of(target=TARGET, horizon="7d")
    for name, file in (("FD001", "train_FD001.txt"), ("FD002", "train_FD002.txt.gz")):
        names = ["entity", "time", *(f"s{number}" for number in range(24))]
        engines = pandas.read_csv(data_folder() / "cmapss" / file, sep=r"\s+", names=names)
        is_last = engines.time == engines.groupby("entity").time.transform("max")
        yield name, engines.assign(failure=is_last * 1), Options.of(target=TARGET, horizon=30)


def make_booster(is_tuned: bool) -> Any:
    if not is_tuned:
        return HistGradientBoostingClassifier(random_state=0)
    return HistGradientBoostingClassifier(
        max_depth=2, learning_rate=0.05, min_samples_leaf=100, l2_regularization=10, random_state=0
    )


def tabulate(histories: Any, options: Options) -> Any:
    columns = [column for column in histories.columns if is_evidence(column, options)]
    values = np.full((len(histories), len(columns)), np.nan)
    for number, column in enumerate(columns):
        rows, _, high = histories.column(column)
        values[rows, number] = high
    return values


def boost(values: Any, positive: Any, entity: Any, unseen: Any, is_tuned: bool) -> Any:
    """With its defaults; or shallow, and with the threshold that is best on inner folds."""
    model = make_booster(is_tuned)
    if not is_tuned:
        return model.fit(values, positive).predict(unseen)
    inner, risk = np.unique(entity, return_inverse=True)[1] % 3, np.zeros(len(values))
    for test in (inner == fold for fold in range(3)):
        risk[test] = model.fit(values[~test], positive[~test]).predict_proba(values[test])[:, 1]
    order = np.argsort(-risk)
    f1 = np.cumsum(positive[order]) / (np.arange(1, len(order) + 1) + positive.sum())
    return model.fit(values, positive).predict_proba(unseen)[:, 1] >= risk[order[f1.argmax()]]


def score_boosting(histories: Any, options: Options, is_tuned: bool) -> dict[str, Any]:
    keys, outcomes = histories.keys, find_outcomes(histories, options.target[0], options)
    values, fired = tabulate(histories, options), np.zeros(len(histories), np.bool_)
    for test in (assign_folds(keys, 3) == fold for fold in range(3)):
        train = ~test & outcomes.known
        past = values[train], outcomes.positive[train], keys.entity[train]
        fired[test] = boost(*past, values[test], is_tuned)
    return to_builtins(score_firings(keys.entity, keys.time, outcomes, fired, options.horizon))


def format_scores(scores: dict[str, Any]) -> tuple[str, ...]:
    low, high = scores["interval"]["f1"]
    caught = f"{scores['failures_caught']} of {scores['failures']}"
    row_f1 = f"{scores['f1']:.3f} ({low:.2f} to {high:.2f})"
    return caught, f"{scores['false_visits']:,}", f"{scores['failure_f1']:.3f}", row_f1


def fold_rows() -> Rows:
    for name, frame, options in fleets():
        histories = make_histories(frame, options, None, print)
        (ours,) = to_builtins(backtest_folds(histories, options, 3, fit_all=False).targets)
        sizes = ", ".join(str(len(fold["rules"])) for fold in ours["folds"])
        yield name, f"qarma, with {sizes} rules", *format_scores(ours)
        for is_tuned in (False, True) if name == "Devices" else (False,):
            boosted = score_boosting(histories, options, is_tuned)
            yield "", "Gradient boosting" + ", tuned" * is_tuned, *format_scores(boosted)
        yield "", "The best single threshold", *format_scores(ours["baselines"]["single_threshold"])
        yield "", "Always fire", *format_scores(ours["baselines"]["always_fire"])


def speed_rows() -> Rows:
    """`backtest --derive auto --folds 3` as a whole command, beside the last release."""
    releases = {LAST_RELEASE: os.environ | install_release(), "This one": None}
    for name, frame, options in (fleet for fleet in fleets() if fleet[0] != "FD001"):
        with scratch() as folder:
            frame.to_csv(data := folder / "fleet.csv", index=False)
            flags = ["--entity", "entity", "--time", "time", "--target", TARGET, "--derive", "auto"]
            flags += ["--horizon", options.horizon, "--folds", 3, "--format", "json"]
            seconds, scores = list[float](), []
            for release, env in releases.items():
                started = time.perf_counter()
                peak = command("backtest", data, *flags, "--output", folder / "out.json", env=env)
                seconds.append(time.perf_counter() - started)
                scores += json.loads((folder / "out.json").read_text())["targets"]
                speed = f"{seconds[-1]:.0f} s", f"{seconds[0] / seconds[-1]:.1f}×", f"{peak:.2f} GB"
                yield name, release, *speed, *format_scores(scores[-1])
        low, high = scores[0]["interval"]["f1"]
        assert low <= scores[1]["f1"] <= high, "the scores differ by more than their noise"


def ai4i_and_fleets() -> Iterator[tuple[str, pandas.DataFrame, Options]]:
    plant = ai4i().rename(columns={"UDI": "entity", "Machine failure": "failure"})
    yield "AI4I", plant, Options.of(target=TARGET)
    yield from fleets()


def mined_rows() -> Rows:
    """A budget of one rule makes the choice of alert rules do without the mined ones."""
    for name, frame, options in ai4i_and_fleets():
        histories = make_histories(frame, options, None, print)
        without = replace(options, max_rules=1)
        results = (backtest_folds(histories, own, 3, fit_all=False) for own in (options, without))
        yield name, *(f"{to_builtins(result.targets[0])['f1']:.3f}" for result in results)


def planted_rows() -> Rows:
    options = Options.of(target=TARGET)
    for count, seeds in ((50_000, range(9)), (500_000, range(3)), (3_000_000, [2])):
        exact, others = 0, []
        for seed in seeds:
            rules = planted.RULES[: 2 + seed % 3]
            histories = make_histories(planted.readings(count, seed, rules), options, None, print)
            started = time.perf_counter()
            found = planted.antecedents(learn(histories, options).alert_sets[0])
            exact += found == sorted(rules)
            others += sorted(set(found) - set(rules))
        seconds = time.perf_counter() - started
        yield f"{count:,}", f"{exact} of {len(seeds)}", "; ".join(others), f"{seconds:.0f} s"


def stability_rows(*derive: str) -> Rows:
    for name, frame, options in ai4i_and_fleets():
        entities, entity = np.unique(frame.entity, return_inverse=True)
        rank = np.random.default_rng(0).permutation(len(entities))[entity] / len(entities)
        model, kept, total, items = None, 0, 0, set()
        options = replace(options, derive=derive)
        for share in 0.8 * 1.0125 ** np.arange(6):
            histories = make_histories(frame[rank < share], options, None, print)
            before, model = model, learn(histories, options, model)
            items.add(tuple(model.derivation.found))
            if before:
                old, new = before.alert_sets[0].rules.ids, model.alert_sets[0].rules.ids
                kept, total = kept + np.isin(old, new).sum(), total + len(old)
        yield name, f"{kept} of {total}", *[len(items) - 1] * len(derive)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    scores = ["Fleet", "Model", "Caught", "False visits", "Failure F1", "Row F1"]
    speeds = ["Fleet", "Release", "Time", "Speed", "Memory", *scores[2:]]
    found = ["Rows", "Exactly the planted rules", "Other rules", "Time to learn"]
    run(
        {
            "folds": lambda: show("Three folds of whole entities", scores, fold_rows()),
            "speed": lambda: show("Three folds with --derive auto", speeds, speed_rows()),
            "mined": lambda: show("Mined rules", ["Data", "Row F1", "Without"], mined_rows()),
            "planted": lambda: show("Planted rules", found, planted_rows()),
            "stability": lambda: show("Five remines", ["Data", "Rules kept"], stability_rows()),
        }
    )
