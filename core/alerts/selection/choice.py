"""Chooses a target's alert rules afresh: the steps, from top to bottom."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from qarma.core.alerts.selection import verdicts
from qarma.core.alerts.selection.bounds import Antecedent, Side, fire_bounds
from qarma.core.alerts.selection.cases import Cases, DrawCases
from qarma.core.alerts.selection.lapsing import find_lapsing
from qarma.core.alerts.selection.limits import Limits
from qarma.core.alerts.selection.refinement import (
    drop_idle,
    drop_implied,
    drop_needless_bounds,
    refine_bounds,
)
from qarma.core.alerts.selection.sample import Sample, list_suspects
from qarma.core.alerts.selection.savings import choose_for_cost
from qarma.core.alerts.selection.seeds import Seed, choose_seeds, rank_sides
from qarma.core.alerts.selection.trials import GOAL_PRICES, Trial, Trials
from qarma.core.base.arrays import Flags
from qarma.core.base.progress import stage
from qarma.core.rules.arrays import RuleArrays

# Sharp rules need no rival if they score this well held out; or fairly, and make no error at all.
_SEPARATED, _FAIR = 0.98, 0.8
_FEW_SIDES = 20  # so few are all worth smoothing
_NOISE = 10.0  # a column of noise seldom shows more evidence
_NEEDED_USES = 3  # by the sharp rules of all folds: fewer may be one fold's luck


class Choice(NamedTuple):
    antecedents: list[Antecedent]
    cost: float | None  # of an alert, as a share of a hit; None if nothing was learned
    dated: Sequence[str] = ()  # the items that were left out, since they only told the date


def choose_rules(draw: DrawCases, mined: RuleArrays, hidden: set[str], limits: Limits) -> Choice:
    seeds = choose_seeds(mined)
    with stage(0.02):
        evidence = rank_sides(draw([]), seeds, hidden)
    with stage(0.03):
        lapsing = find_lapsing(draw([]), list(evidence))
    evidence = {side: shown for side, shown in evidence.items() if side not in lapsing.sides}
    choice = _choose_among(evidence, draw, seeds, limits) if evidence else Choice([], None)
    return choice._replace(dated=lapsing.dated)


def _choose_among(
    evidence: dict[Side, float], draw: DrawCases, seeds: list[Seed], limits: Limits
) -> Choice:
    cases = draw(list_suspects(seeds))
    sample = Sample.of(cases, list(evidence), seeds)
    trials, objective = Trials(sample, seeds, limits), limits.objective
    if cases.ledger:
        with stage(0.85):
            best = choose_for_cost(trials, cases, cases.ledger, partial(_find_telling, evidence))
        return _fit_trial(best, trials, draw, limits) if best else Choice([], None)

    with stage(0.05 if limits.has_goal else 0.12):
        sharp = verdicts.choose_sharp(sample, trials.try_sharp(), objective)
    if (score := verdicts.score(sample, sharp, objective)) >= _FAIR:
        with stage(0.05):
            choice = _settle_trial(sharp, trials, draw, limits)
        hits, false_alarms = draw(choice.antecedents).count_alarms(choice.antecedents)
        is_flawless = (hits, false_alarms) == (limits.positives, 0)
        if is_flawless or (score >= _SEPARATED and hits and not limits.has_goal):
            return choice

    with stage(0.7 if limits.has_goal else 0.85):
        smooth = trials.try_smooth(_find_telling(evidence, sharp), GOAL_PRICES * limits.has_goal)
    if limits.has_goal:
        with stage(0.7):
            best = verdicts.choose_for_goal(sample, trials.try_sharp(GOAL_PRICES) + smooth, limits)
    else:
        rival = verdicts.choose_smooth(sample, smooth, objective)
        best = verdicts.choose_kind(sample, sharp, rival, objective)
    return _settle_trial(best, trials, draw, limits) if best else Choice([], None)


def _find_telling(evidence: dict[Side, float], sharp: Trial) -> Flags:
    """Columns of noise blur the models. Keep those that tell alone, or that sharp rules need."""
    sides, shown = list(evidence), np.array(list(evidence.values()))
    used = [sides[side][:2] for rule in sharp.found for side, _ in rule]
    is_needed = np.array([used.count(side[:2]) >= _NEEDED_USES for side in sides])
    tells_alone = shown >= min(_NOISE, shown.max() / 2)
    telling: Flags = is_needed | tells_alone | (len(sides) <= _FEW_SIDES)
    return telling


def _settle_trial(trial: Trial, trials: Trials, draw: DrawCases, limits: Limits) -> Choice:
    is_sound = _is_beyond_chance(trial, trials)
    return _fit_trial(trial, trials, draw, limits) if is_sound else Choice([], None)


def _fit_trial(trial: Trial, trials: Trials, draw: DrawCases, limits: Limits) -> Choice:
    """Fit the trial's way to all of the sample, and then settle the rules on all histories."""
    sample, (cost, penalty) = trials.sample, trial.terms
    with stage(0.8):
        fitted = [trials.grid.decode(rule) for rule in trial.fit_all()]
    cases = draw(fitted)
    if trial.is_sharp:
        least_gain = penalty * limits.positives / sample.positive.sum()
        settled = drop_idle(refine_bounds(fitted, cases, cost), cases, cost, least_gain)
    else:  # a bound from the smoothed copies knows more than the few labels near it
        shorter = [drop_needless_bounds(antecedent, cases) for antecedent in fitted]
        settled = [own for number, own in enumerate(shorter) if own not in shorter[:number]]
    antecedents = [own for own in settled if why_unfit(own, cases, limits) is None]
    antecedents.sort(key=lambda antecedent: rank_antecedent(antecedent, cases))
    while antecedents and not limits.meets_goal(*cases.count_alarms(antecedents)):
        antecedents.pop()
    return Choice(drop_implied(antecedents), cost)


def _is_beyond_chance(trial: Trial, trials: Trials) -> bool:
    sample, among = trials.sample, trials.sample.comparable
    if verdicts.beats_chance(sample, trial, among):
        return True
    return trials.risk is not None and verdicts.ranks_beyond_chance(sample, trials.risk, among)


def why_unfit(antecedent: Antecedent, cases: Cases, limits: Limits) -> str | None:
    fired = fire_bounds(antecedent, cases.histories)
    if not cases.is_supported(fired):
        return "fewer than two failures, or fewer than two machines of the fleet, bear it out"
    if not limits.admits_rule(cases.count(fired & cases.positive), cases.count(fired)):
        return "it no longer has the support or the confidence that the settings ask for"
    return None


def rank_antecedent(antecedent: Antecedent, cases: Cases) -> tuple[float, int]:
    """The most confident first, as among mined rules."""
    hits, false_alarms = cases.count_alarms([antecedent])
    return -hits / (hits + false_alarms), -hits
