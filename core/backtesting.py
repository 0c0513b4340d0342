"""Backtests, from top to bottom: hold histories back, learn from the others, fire, and score."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from qarma.core.alerts.model import Model
from qarma.core.alerts.scoring.backtest import Backtest, score_targets
from qarma.core.alerts.scoring.firings import Firings, fire_model
from qarma.core.alerts.scoring.folds import assign_folds, pool_folds
from qarma.core.alerts.unusual.bands import add_bands
from qarma.core.base.arrays import Flags
from qarma.core.base.errors import InputError
from qarma.core.histories.derived.deriving import Derived, derive_everything, looks_back
from qarma.core.histories.pieces.chunked import ChunkedHistories
from qarma.core.histories.pieces.digests import digest_names
from qarma.core.histories.table import Histories
from qarma.core.learning import learn
from qarma.core.mining.miner import Progress
from qarma.core.options import Options

Data = Histories | ChunkedHistories


def split(data: Data, by: str | None, test_share: float, at: float | None) -> tuple[Data, Data]:
    """Hold back the latest histories, or whole entities. No label crosses the cut."""
    keys = data.keys
    timed = keys.time[~np.isnan(keys.time)]
    if by is None:
        by = "time" if at is not None or len(np.unique(timed)) > 1 else "entity"
    if by == "time":
        if not len(timed):
            raise InputError("a split by time needs times: name their field with --time")
        cut = np.quantile(timed, 1 - test_share, method="higher") if at is None else at
        is_test: Flags = keys.time >= cut
    else:
        ranks = np.argsort(np.argsort(digest_names(keys.entities).view(">u8")))
        is_test = (ranks < round(test_share * len(ranks)))[keys.entity]
    if is_test.all() or not is_test.any():
        side = "train" if is_test.all() else "test"
        raise InputError(f"the split by {by} leaves nothing to {side} on; change it, or use --test")
    return _part(data, is_test)


def backtest(
    train: Data,
    test: Data,
    options: Options,
    progress: Progress | None = None,
    labels: Mapping[str, str] | None = None,
) -> Backtest:
    def read_entity(name: str) -> Histories:
        has_past = looks_back(options) and name in train.keys.entities
        own, earlier = test.of_entity(name), train.of_entity(name) if has_past else None
        return add_bands(derive_everything(own, options.data, model.derivation, earlier))

    model = learn(train, options, progress=progress)
    groups = _derive_groups(train, test, options, model)
    firings = Firings.join([fire_model(model, group, options) for group in groups])
    targets = score_targets(model, firings, labels)
    return Backtest(model, targets, len(train), firings, read_entity)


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
    fold_of, fits = assign_folds(data.keys, folds), folds + fit_all

    def follow_fit(number: int) -> Progress | None:
        return progress and (lambda done: progress((number + done) / fits))

    def read_entity(name: str) -> Histories:
        keys, own = data.keys, data.of_entity(name)
        fold = fold_of[keys.entity == keys.entities.index(name)][0]
        return add_bands(derive_everything(own, options.data, results[fold].model.derivation))

    # Like the folds, the whole must have no empty column, or it could read a target otherwise.
    data, results = data.take(fold_of >= 0), list[Backtest]()
    for fold in range(folds):
        result = backtest(*_part(data, fold_of == fold), options, follow_fit(fold), labels)
        results.append(result._replace(read_entity=read_entity))  # which lets its histories go
    final = learn(data, options, progress=follow_fit(folds)) if fit_all else None
    return pool_folds(results, final, options.data, labels)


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
    for own, earlier in zip(test.group_by_entity(count), past.group_by_entity(count), strict=True):
        if len(own):
            yield derive(own.load(), earlier=earlier.load())
