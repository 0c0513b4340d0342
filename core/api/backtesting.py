"""Backtests, for the command and for Python."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from numbers import Integral, Real
from typing import Any, Literal, Unpack

from msgspec import convert, to_builtins

from qarma.core import backtesting
from qarma.core.alerts.saved_sets import Tested, TestedTarget
from qarma.core.alerts.scoring.backtest import Backtest
from qarma.core.alerts.scoring.results import TargetResult
from qarma.core.api.loading import describe_join, load_data, require_learnable
from qarma.core.api.notebooks import html_notes, html_table
from qarma.core.api.options import BacktestOptions, parse_options
from qarma.core.api.rule_sets import RuleSet
from qarma.core.base.cache import scratch_cache
from qarma.core.base.errors import InputError
from qarma.core.base.progress import Progress
from qarma.core.events.times import as_time
from qarma.core.histories.loading import find_paths
from qarma.core.histories.pieces.chunked import ChunkedHistories
from qarma.core.histories.table import Histories
from qarma.core.options import Options
from qarma.core.reports import figures, planning, unusual
from qarma.core.rules.arrays import RuleArrays

_TEST_SHARE = 0.3  # leaves most failures to learn from, and enough to score
_REMINES = 10  # each takes about as long as a whole backtest


@dataclass(frozen=True, eq=False, repr=False)
class BacktestResult:
    """`targets` and `alerts` are as `qarma backtest` writes them in JSON."""

    alert_set: RuleSet
    targets: list[dict[str, Any]]
    alerts: list[dict[str, Any]]
    notices: tuple[str, ...]
    trained_on: int
    tested_on: int

    def to_json(self) -> dict[str, Any]:
        """What `qarma backtest --format json` prints."""
        return {"targets": self.targets}

    def __repr__(self) -> str:
        scores = "".join(
            f", F1 {t['f1']:.3f} for {t['target']}"
            for t in self.targets
            if t["tp"] + t["fn"] or "unusual" not in t
        )
        return f"<BacktestResult of {len(self.alert_set):,} alert rules{scores}>"

    def _repr_html_(self) -> str:
        parts = []
        for target in convert(self.targets, list[TargetResult]):
            if target.unusual:
                header, *rows = unusual.list_sensors(target)
                parts += [
                    html_notes([unusual.state_result(target)]),
                    html_table("What is normal", header, rows),
                ]
                continue
            if target.costs:
                header, *rows = planning.compare_costs(target)
                parts += [
                    html_notes([planning.state_costs(target)]),
                    html_table("Cost", header, rows),
                ]
            header, *rows = figures.compare_with_baselines(target)
            caption = f"{target.target}, tested on {self.tested_on:,} histories"
            parts.append(html_table(caption, header, rows))
            notes = [figures.explain_terms(target), *figures.explain_comparison(target)]
            parts.append(html_notes(notes))
            header, *rows = figures.list_rule_counts(target)
            rules = [[r.text, *row] for r, row in zip(target.rules, rows, strict=True)]
            parts.append(html_table("The alert set", ["rule", *header], rules))
        return "".join(parts) + html_notes(f"Note: {notice}." for notice in self.notices)


def backtest(
    data: Any,
    *,
    test: Any = None,
    split: Literal["time", "entity"] | None = None,
    split_at: str | float | date | None = None,
    test_share: float | None = None,
    folds: int | None = None,
    walk_forward: bool = False,
    remines: int | None = None,
    columns: Sequence[str] | None = None,
    progress: Callable[[float], None] | None = None,
    **options: Unpack[BacktestOptions],
) -> BacktestResult:
    """Learn an alert set on some histories and score it on others, as `qarma backtest` does.

    `data`, and any `test` data, are of the kinds that `mine` takes. The options are the command's,
    with underscores. Raises `InputError` for bad data or options. If mining reaches a budget, the
    alert rules are chosen without mined ones, and a notice says so.
    """
    parsed, for_files = parse_options(options)
    notices: list[str] = []
    holdout = Holdout(test is not None, split, split_at, test_share, folds, walk_forward, remines)

    given_data = [data] if test is None else [data, test]
    check_backtest(parsed, holdout)
    with scratch_cache() as cache:
        sources = load_data(given_data, parsed, columns, notices.append, for_files, cache)
        if len(find_paths(data)) > 1 and parsed.target:
            notices.append(describe_join(sources[0], parsed.data))
        return make_result(run_backtest(sources, parsed, holdout, progress), parsed, notices)


@dataclass(frozen=True)
class Holdout:
    """Which histories a backtest keeps from learning, to test on them."""

    has_test_data: bool = False
    split: str | None = None
    split_at: str | float | date | None = None
    test_share: float | None = None
    folds: int | None = None
    walk_forward: bool = False
    remines: int | None = None

    def __post_init__(self) -> None:
        has_cut = self.split_at not in (None, "")
        if self.split not in (None, "time", "entity"):
            raise InputError(f"--split must be time or entity, not {self.split!r}")
        if self.test_share is not None and not (
            isinstance(self.test_share, Real) and 0 < self.test_share < 1
        ):
            raise InputError(f"--test-share must lie between 0 and 1, not {self.test_share!r}")
        if not isinstance(self.folds, Integral | None):
            raise InputError(f"--folds must be a whole number, not {self.folds!r}")
        if (self.has_test_data and (self.split or has_cut)) or (has_cut and self.split == "entity"):
            raise InputError("choose one of --test, --split entity and --split-at")
        splits = {
            "--test": self.has_test_data,
            "--split": self.split,
            "--split-at": has_cut,
            "--test-share": self.test_share,
        }
        if self.folds is not None and (given := [flag for flag in splits if splits[flag]]):
            raise InputError(f"--folds tests on every entity, so it cannot go with {given[0]}")
        if not (self.remines is None or (isinstance(self.remines, Integral) and self.remines > 0)):
            raise InputError(f"--remines must be a whole number above 0, not {self.remines!r}")
        if self.remines and not self.walk_forward:
            raise InputError("--remines counts those of --walk-forward; give that too")
        others = {"--test": self.has_test_data, "--split entity": self.split == "entity"}
        others["--folds"] = self.folds is not None
        if self.walk_forward and (given := [flag for flag in others if others[flag]]):
            raise InputError(f"--walk-forward goes by time, so it cannot go with {given[0]}")

    def read_cut(self, options: Options) -> float | None:
        try:
            cut = as_time(self.split_at, options.date_order, options.zone)
        except InputError as error:
            raise InputError(f"--split-at {error}") from None
        return None if self.split_at in (None, "") else cut


def check_backtest(options: Options, holdout: Holdout) -> None:
    """Refuse bad options before any data is read."""
    if not options.alert_targets:
        raise InputError(
            "a backtest needs a --target, or --unusual; `qarma inspect FILE` suggests some"
        )
    holdout.read_cut(options)


def run_backtest(
    sources: Sequence[Histories | ChunkedHistories],
    options: Options,
    holdout: Holdout,
    progress: Progress | None = None,
    labels: Mapping[str, str] | None = None,
) -> Backtest:
    """`sources` holds the histories, and then any test data."""
    histories, *tests = sources
    if holdout.folds is not None:
        require_learnable(histories, options)
        return backtesting.backtest_folds(histories, options, holdout.folds, progress, labels)
    share, cut = holdout.test_share or _TEST_SHARE, holdout.read_cut(options)
    if holdout.walk_forward:
        require_learnable(histories, options)
        if cut is None and holdout.test_share:
            cut = backtesting.find_cut(histories.keys, share)
        remines = holdout.remines or _REMINES
        return backtesting.walk_forward(histories, options, remines, cut, progress, labels)
    train, test = (
        (histories, tests[0]) if tests else backtesting.split(histories, holdout.split, share, cut)
    )
    require_learnable(train, options, "in the training histories, ", test)
    return backtesting.backtest(train, test, options, progress, labels)


def make_result(run: Backtest, options: Options, notices: Sequence[str] = ()) -> BacktestResult:
    model = run.model
    said = [*notices, *model.summary.notices]
    said += [notice for target in run.targets for notice in figures.list_notices(target)]
    targets = list(map(TestedTarget.of, model.alert_sets, run.targets))
    tested = Tested(options.open_after, options.clear_after, options.generalize, targets)
    rules = RuleArrays.concat([alert_set.rules for alert_set in model.alert_sets])
    alert_set = RuleSet(rules, options.data, said, model.derivation, tested)
    return BacktestResult(
        alert_set,
        to_builtins(run.targets),
        to_builtins(run.alerts),
        tuple(said),
        run.trained_on,
        run.tested_on,
    )
