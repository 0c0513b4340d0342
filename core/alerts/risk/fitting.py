"""Learns an alert set's risks and times left, and calibrates them on held-out groups."""

from collections.abc import Callable

import numpy as np

from qarma.core.alerts.evidence import number_failures
from qarma.core.alerts.libraries import restrain_libraries
from qarma.core.alerts.population import Drawn
from qarma.core.alerts.risk.margins import Sighting, Yardstick
from qarma.core.alerts.risk.model import (
    FOLLOWED_HORIZONS,
    HANDFUL,
    HIGH_RISK,
    Curve,
    RiskModel,
    Sum,
    TimeLeft,
    find_chance,
)
from qarma.core.alerts.risk.ramps import Ramps, fit_odds, fit_values
from qarma.core.alerts.scoring.fleet_scores import find_time_unit
from qarma.core.alerts.selection.bounds import list_antecedents
from qarma.core.alerts.selection.cases import Cases
from qarma.core.alerts.selection.sample import Sample
from qarma.core.alerts.selection.seeds import Seed
from qarma.core.base.arrays import Flags, Floats, Ints, rank_names, sort_rows
from qarma.core.base.progress import in_stages
from qarma.core.histories.notes import Verdict
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.outcomes import (
    find_hidden_items,
    has_evidence,
    measure_time_left,
    read_verdicts,
)
from qarma.core.rules.arrays import RuleArrays

_MOST_HEALTHY, _MOST_TIMED = 8_000, 6_000  # histories: more would only cost time
_NEAR_SHARE = 0.03  # of the healthy histories: so many are close to an alert, at most
_HARDLY_EVER = 0.001
_NEAR_AT_MOST = 1.0  # spreads
_STEP = 1e-6  # spreads: a ramp this short lets the risk jump where a rule begins to fire
_BESIDE, _JUMP = 0.3, 0.6  # spreads on each side of a bound, and the rise in risk between them
_LEAST_CALIBRATED = -4.0  # log-odds: the many lower ones must not decide the scale of the high ones
_SOME_RISK = 0.2  # such histories help to fit the time left, though they are given none
_ENDS = (0.09, 0.91)  # a little wide, since the rules themselves have seen the held-out groups
_FOLDS, _MOST_BINS = 5, 4


def fit_risk(rules: RuleArrays, drawn: Drawn, options: HistoryOptions) -> RiskModel:
    """There must be a rule, and a positive history."""
    histories, outcomes = drawn
    positive, known = outcomes.positive, outcomes.known
    yardstick = Yardstick.measure(rules, histories, positive)
    seen = Sighting.of(yardstick.sides, histories)
    weight = None if outcomes.weight is None else outcomes.weight[known]
    cases = Cases.of(*drawn.take_known(), find_hidden_items(histories, options), weight=weight)
    fired = yardstick.find_margins(seen.take(np.flatnonzero(positive))) >= 0
    failure = number_failures(histories.keys, outcomes, options.horizon)
    in_a_row = 1 if options.horizon else cases.run_length
    failures, *by_rule = (
        int(np.ceil(len(np.unique(failure[own])) / in_a_row)) for own in (fired.any(axis=0), *fired)
    )

    sample = Sample.of(cases, [], [Seed(own, 0) for own in list_antecedents(rules)])
    stride = int((~sample.positive).sum()) // _MOST_HEALTHY + 1
    kept = sample.positive | (np.arange(len(sample.rows)) % stride == 0)
    weights = (sample.weight * np.where(sample.positive, 1, stride))[kept]
    signals = yardstick.find_signals(seen.take(np.flatnonzero(known)[sample.rows[kept]]))
    near = _find_near(signals[: len(rules)].max(axis=0), weights)
    has_seconds = find_time_unit(histories.keys.time) == "seconds"
    horizon = options.horizon and float(options.horizon)
    needed = [s for s, own in seen.values.items() if np.isnan(own[known]).mean() < _HARDLY_EVER]
    model = RiskModel(yardstick, failures, by_rule, near, horizon, has_seconds, needed)
    if failures < HANDFUL or sample.folds < 2:
        return model
    ramps = Ramps(
        signals,
        sample.positive[kept],
        _list_marks(yardstick, signals, sample.positive[kept], weights),
    )
    with restrain_libraries():
        fit = _fit_odds(ramps.tabulate(signals), sample.positive[kept], weights, sample.fold[kept])
        model.log_odds = ramps.make_sum(fit)
        if horizon:
            model.time_left = _fit_time_left(model, ramps, drawn, seen, options)
    return model


def _list_marks(
    yardstick: Yardstick, signals: Floats, positive: Flags, weight: Floats
) -> list[list[float]]:
    """Any bound lies where the risk happened to jump, so only a great jump is believed."""

    def is_sharp(margin: Floats) -> bool:
        inside, outside = (
            (weight @ (own & positive)) / (weight @ own + 1)
            for own in ((margin >= 0) & (margin < _BESIDE), (margin < 0) & (margin > -_BESIDE))
        )
        return bool(inside - outside >= _JUMP)

    by_rule = [[-_STEP] * is_sharp(own) + [0.0] for own in signals[: len(yardstick.rules)]]
    bounds = [bound for own in yardstick.rules.values() for bound in own]
    by_side = [[b.least for b in bounds if b.side == side] for side in yardstick.sides]
    return by_rule + [[min(own)] for own in by_side]


def _find_near(margin: Floats, weight: Floats) -> float:
    if not (is_quiet := margin < 0).any():
        return -_NEAR_AT_MOST
    quiet, share = margin[is_quiet].clip(-_NEAR_AT_MOST), 1 - _NEAR_SHARE
    return float(np.quantile(quiet, share, weights=weight[is_quiet], method="inverted_cdf"))


def _cross_fit(
    fit: Callable[..., Floats], table: np.ndarray, aim: np.ndarray, weight: Floats, fold: Ints
) -> tuple[Floats, Floats]:
    """The mean of the folds' fits, and for each row the result of the fit that did not see it."""
    held_out, fits = np.zeros(len(aim)), []
    for held in in_stages([fold == number for number in np.unique(fold)], 0.7):
        fits.append(fit(table[~held], aim[~held], weight[~held]))
        held_out[held] = fits[-1][0] + table[held] @ fits[-1][1:]
    return np.mean(fits, axis=0), held_out


def _fit_odds(table: np.ndarray, positive: Flags, weight: Floats, fold: Ints) -> Floats:
    fit, held_out = _cross_fit(fit_odds, table, positive, weight, fold)
    rows = held_out > min(_LEAST_CALIBRATED, np.median(held_out))
    if not 0 < positive[rows].sum() < rows.sum():
        return fit
    base, stretch = fit_odds(held_out[rows, None], positive[rows], weight[rows])
    return np.append(base + stretch * fit[0], stretch * fit[1:])


def _fit_time_left(
    model: RiskModel, ramps: Ramps, drawn: Drawn, seen: Sighting, options: HistoryOptions
) -> TimeLeft | None:
    (histories, outcomes), horizon = drawn, model.horizon or 0
    assert model.log_odds
    failure, left = measure_time_left(histories.keys, outcomes)
    # Readings within the lead still fire live, and a prevented failure has no true time.
    is_timed = outcomes.known | (has_evidence(histories, options) & (left < (options.lead or 0)))
    is_timed &= read_verdicts(histories, outcomes.target, options) < Verdict.REAL_FAULT
    rows = np.flatnonzero(is_timed & (left <= FOLLOWED_HORIZONS * horizon))
    entity = rank_names(histories.keys.entities)[histories.keys.entity]
    rows = rows[sort_rows(entity[rows], histories.keys.time[rows])]
    signals = model.yardstick.find_signals(seen.take(rows))
    risk = find_chance(model.log_odds.add_up(signals))
    kept = np.flatnonzero(risk >= _SOME_RISK)
    if len(kept) > _MOST_TIMED:
        kept = np.sort(np.random.default_rng(0).choice(kept, _MOST_TIMED, replace=False))
    rows, is_high = rows[kept], risk[kept] >= HIGH_RISK
    if (failures := len(np.unique(failure[rows][is_high]))) < HANDFUL:
        return None

    group = entity[rows] if len(np.unique(entity[rows])) >= _FOLDS else failure[rows]
    fold = np.cumsum(np.diff(group, prepend=group[0]) != 0) % _FOLDS
    weight = np.ones(len(rows)) if outcomes.weight is None else outcomes.weight[rows]
    weight = weight / weight.mean()
    # On a square root, the doubt is much the same whether the failure is near or far.
    urgency = -np.sqrt(left[rows] / horizon)
    fit, held_out = _cross_fit(fit_values, ramps.tabulate(signals[:, kept]), urgency, weight, fold)
    bins = min(failures // HANDFUL, _MOST_BINS)
    high = held_out[is_high], urgency[is_high], weight[is_high]
    return _add_ranges(ramps.make_sum(fit), *high, bins, horizon)


def _add_ranges(
    urgency: Sum, held_out: Floats, true: Floats, weight: Floats, bins: int, horizon: float
) -> TimeLeft:
    """The ranges are as wide as the errors on held-out groups were, at each level of urgency."""
    parts = np.array_split(np.argsort(held_out, kind="stable"), bins)
    errors = [
        np.quantile((true - held_out)[own], _ENDS, weights=weight[own], method="inverted_cdf")
        for own in parts
    ]
    centres = [held_out[own].mean() for own in parts]
    at = np.linspace(held_out.min(), held_out.max(), 25)
    high, low = (
        horizon * (at + np.interp(at, centres, own)).clip(-(FOLLOWED_HORIZONS**0.5), 0) ** 2
        for own in np.transpose(errors)
    )
    return TimeLeft(urgency, Curve(at.tolist(), low.tolist()), Curve(at.tolist(), high.tolist()))
