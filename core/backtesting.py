"""Backtests, from top to bottom: hold histories back, learn from the others, fire, and score."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from qarma.core.alerts.alert_states import States
from qarma.core.alerts.learners import may_mine_long
from qarma.core.alerts.libraries import load_libraries, restrain_libraries
from qarma.core.alerts.model import Model
from qarma.core.alerts.scoring.backtest import Backtest, score_targets
from qarma.core.alerts.scoring.firings import Firings, fire_model
from qarma.core.alerts.scoring.folds import assign_folds, pool_folds, pool_tests
from qarma.core.alerts.scoring.planning import add_plans
from qarma.core.alerts.scoring.rounds import Extent, Round
from qarma.core.alerts.scoring.steps import add_steps, list_remines
from qarma.core.alerts.unusual.bands import add_bands
from qarma.core.base.arrays import Flags
from qarma.core.base.errors import InputError
from qarma.core.base.progress import Progress, follow_progress, in_stages, map_stages, stage
from qarma.core.datasets import is_too_large
from qarma.core.histories.derived.deriving import Derived, derive_everything, looks_back
from qarma.core.histories.pieces.chunked import ChunkedHistories
from qarma.core.histories.pieces.digests import digest_names
from qarma.core.histories.table import Histories, Keys
from qarma.core.learning import learn
from qarma.core.mining.options import BudgetOptions
from qarma.core.options import Options

Data = Histories | ChunkedHistories

# Folds are learned side by side while they hold no more values than this together. Each takes up to
# a few hundred megabytes, so the number has a limit too.
_MOST_CELLS_AT_ONCE, _MOST_AT_ONCE = 4_000_000, 4


def split(data: Data, by: str | None, test_share: float, at: float | None) -> tuple[Data, Data]:
    """Hold back the latest histories, or whole entities. No label crosses the cut."""
    keys = data.keys
    timed = keys.time[~np.isnan(keys.time)]
    if by is None:
        by = "time" if at is not None or len(np.unique(timed)) > 1 else "entity"
    if by == "time":
        cut = find_cut(keys, test_share)
        is_test: Flags = keys.time >= (cut if at is None else at)
    else:
        ranks = np.argsort(np.argsort(digest_names(keys.entities).view(">u8")))
        is_test = (ranks < round(test_share * len(ranks)))[keys.entity]
    if is_test.all() or not is_test.any():
        side = "train" if is_test.all() else "test"
        raise InputError(f"the split by {by} leaves nothing to {side} on; change it, or use --test")
    return _part(data, is_test)


def find_cut(keys: Keys, test_share: float) -> float:
    if not len(timed := keys.time[~np.isnan(keys.time)]):
        raise InputError("a split by time needs times: name their field with --time")
    return float(np.quantile(timed, 1 - test_share, method="higher"))


def backtest(
    train: Data,
    test: Data,
    options: Options,
    progress: Progress | None = None,
    labels: Mapping[str, str] | None = None,
) -> Backtest:
    with follow_progress(progress):
        with stage(_guess_learning_share(test)):
            model = learn(train, options)
        return add_plans(_test(model, train, test, options, labels), options.data, options.alerts)


def _guess_learning_share(test: Data) -> float:
    """Of the time. Learning reads only a sample of large data, but the test reads all of it."""
    return 0.95 if isinstance(test, Histories) else 0.8


def _test(
    model: Model,
    train: Data,
    test: Data,
    options: Options,
    labels: Mapping[str, str] | None,
    states: States | None = None,
    until: float | None = None,
) -> Backtest:
    """Histories from `until` on only tell what became of the earlier ones."""

    def read_entity(name: str) -> Histories:
        has_past = looks_back(options) and name in train.keys.entities
        own, earlier = test.of_entity(name), train.of_entity(name) if has_past else None
        return add_bands(derive_everything(own, options.data, model.derivation, earlier))

    groups = _derive_groups(train, test, options, model)
    if until is not None:
        groups = (group.take(group.histories.keys.time < until) for group in groups)
    firings = Firings.join([fire_model(model, group, options, states) for group in groups])
    targets = score_targets(model, firings, labels)
    extents = Extent.of(train, options.data), Extent.of(test, options.data, until)
    return Backtest(model, targets, len(train), firings, [Round(*extents, targets, read_entity)])


def backtest_folds(
    data: Data,
    options: Options,
    folds: int,
    progress: Progress | None = None,
    labels: Mapping[str, str] | None = None,
    *,
    fit_all: bool = True,
) -> Backtest:
    """Score every entity once. With `fit_all`, also learn the rules to show from all of them."""
    fold_of = assign_folds(data.keys, folds)
    # Like the folds, the whole must have no empty column, or it could read a target otherwise.
    data = data.take(fold_of >= 0)

    def fit(fold: int) -> Backtest | Model:
        if fold == folds:
            return learn(data, options)
        result = backtest(*_part(data, fold_of == fold), options, labels=labels)
        return _let_go(result, data, options)

    at_once = _count_at_once(data, options)
    if options.workers and at_once > 1:  # the folds share the cores that they were given
        options = replace(options, workers=options.workers // at_once)
    load_libraries()
    with follow_progress(progress), restrain_libraries():
        fits = map_stages(fit, range(folds + fit_all), at_once, 0.98)
        results = [own for own in fits if isinstance(own, Backtest)]
        final = next((own for own in fits if isinstance(own, Model)), None)
        pooled = pool_folds(results, final, options.data, labels)
        return add_plans(pooled, options.data, options.alerts)


def _count_at_once(data: Data, options: Options) -> int:
    """Much of one learning uses one core. But a search that may near a budget must not share it."""
    has_own_budget = replace(options.budget, workers=None) != BudgetOptions()
    if has_own_budget or may_mine_long(options) or not isinstance(data, Histories):
        return 1
    if is_too_large(len(data), cells := len(data.cells.rows), options):
        return 1
    return min(options.threads, _MOST_AT_ONCE, _MOST_CELLS_AT_ONCE // max(cells, 1))


def walk_forward(
    data: Data,
    options: Options,
    remines: int,
    start: float | None = None,
    progress: Progress | None = None,
    labels: Mapping[str, str] | None = None,
) -> Backtest:
    """Replay a service's life: each remine revises the last, and its rules fire until the next."""
    time = data.keys.time
    cuts, is_timed = list_remines(time, remines, start), ~np.isnan(time)
    model, states, results = Model.blank(), States(), list[Backtest]()
    with follow_progress(progress):
        for cut, end in in_stages(list(pairwise([*cuts, np.inf])), len(cuts) / (len(cuts) + 1.5)):
            train = data.take(~is_timed | (time < cut))
            test = data.take((cut <= time) & (time <= end + (options.horizon or 0)))
            with stage(_guess_learning_share(test)):
                model = learn(train, options, model, now=cut)
            result = _test(model, train, test, options, labels, states, end)
            results.append(_let_go(result, data, options))
        with stage(0.9):
            model = learn(data, options, model, now=float(time[is_timed].max()))
        pooled = pool_tests(results, model, options.data, labels)._replace(trained_on=len(data))
        pooled = add_steps(pooled, results, cuts, options.data)
        return add_plans(pooled, options.data, options.alerts)


def _let_go(result: Backtest, data: Data, options: Options) -> Backtest:
    """Have a round read its entities from all the data, so that it keeps no copy of its part."""
    derivation = result.model.derivation

    def read_entity(name: str) -> Histories:
        return add_bands(derive_everything(data.of_entity(name), options.data, derivation))

    return result._replace(rounds=[own._replace(read_entity=read_entity) for own in result.rounds])


def _part(data: Data, is_test: Flags) -> tuple[Data, Data]:
    return data.take(~is_test), data.take(is_test)


def _derive_groups(train: Data, test: Data, options: Options, model: Model) -> Iterator[Derived]:
    """The test's histories with their derived items, some whole entities at a time."""
    derive = partial(derive_everything, options=options.data, derivation=model.derivation)
    if isinstance(test, Histories):
        yield derive(test, earlier=train if isinstance(train, Histories) else train.load())
        return
    assert isinstance(train, ChunkedHistories)
    past = train if looks_back(options) else ChunkedHistories(train.cache, [])
    count = ChunkedHistories(test.cache, test.pieces + past.pieces).count_groups()
    dealt = test.group_by_entity(count, 0.15), past.group_by_entity(count, 0.4 if past else 0.01)
    groups = list(zip(*dealt, strict=True))
    for own, earlier in in_stages(groups, 0.7):
        if len(own):
            yield derive(own.load(), earlier=earlier.load())
