"""The steps of learning, for histories that are too many to hold: see `qarma.core.learning`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from qarma.core.alerts.alert_sets import settle_alert_set
from qarma.core.alerts.basis import Basis
from qarma.core.alerts.discovery.choosing import fit_derivation
from qarma.core.alerts.model import AlertSet, Model
from qarma.core.alerts.population import meets_goal
from qarma.core.alerts.proven_rules import list_proofs
from qarma.core.alerts.selection.bounds import list_drafts
from qarma.core.alerts.selection.limits import Limits
from qarma.core.census.census import Census, Measures, size_sample
from qarma.core.census.mining import mine_grid, settle_grid
from qarma.core.census.population import SampledPopulation
from qarma.core.census.questions import Derive, SendStretches
from qarma.core.histories.derived.constants import Derivation
from qarma.core.histories.derived.expressions import Call, walk
from qarma.core.histories.derived.plan import define_items, derives_anything
from qarma.core.histories.outcomes import Labelled, require_times, why_unseen
from qarma.core.histories.pieces.stacking import stack
from qarma.core.mining.budget import Budget
from qarma.core.mining.levels import describe_unknown
from qarma.core.mining.miner import Progress, follow
from qarma.core.mining.tallies.grid import Grid
from qarma.core.mining.thresholds import Criteria
from qarma.core.options import Options
from qarma.core.rules.arrays import RuleArrays


class MinedTarget(NamedTuple):
    population: SampledPopulation
    rules: RuleArrays
    reused: int  # the histories whose counts were at hand
    notices: list[str]
    grid: Grid | None
    thinning: list[str]  # notices too
    basis: Basis | None  # the one in force, if it still holds


def needs_sampling(measures: Measures, options: Options) -> bool:
    """Only a search for targets of one level each can do without the histories in memory."""
    if not options.target or not _is_too_large(measures.histories, measures.cells, options):
        return False
    return not any(map(Labelled(measures.outline, options).has_levels, range(len(options.target))))


def advise_levels(labelled: Labelled, options: Options) -> list[str]:
    """Name the targets that keep very many histories in memory."""
    if not _is_too_large(len(labelled.histories), len(labelled.histories.cells.rows), options):
        return []
    return [
        f"the target {target} is mined at each of its levels, so all histories are held in memory; "
        f"to spare that, name one level, as in --target '{labelled.outcomes[number].target}'"
        for number, target in enumerate(options.target)
        if labelled.has_levels(number)
    ]


def _is_too_large(histories: int, cells: int, options: Options) -> bool:
    return histories > size_sample(options.sample, histories, cells)


def derive_at_sites(
    census: Census, options: Options, in_force: Model | None, is_whole: bool
) -> tuple[Measures, Derivation]:
    """Learn what there is to learn of derived items from a sample, and have the sites add them."""
    raw = census.measure()
    require_times(raw.outline, options)
    if not derives_anything(options):
        return raw, Derivation()
    derivation = Derivation()
    parts = [part for node in define_items(options, derivation).values() for part in walk(node)]
    if options.derives_auto or any(isinstance(p, Call) and p.function == "excess" for p in parts):
        share = size_sample(options.sample, raw.histories, raw.cells) / raw.histories
        answers = census.ask(SendStretches(share))
        sample = stack([answer.histories.histories for answer in answers])
        is_whole &= all(answer.is_whole for answer in answers)
        del answers
        derivation = fit_derivation(sample, options.data, in_force, is_whole)[1]
    census.ask(Derive(derivation))
    return census.measure_anew(), derivation


def mine_at_sites(
    census: Census,
    measures: Measures,
    derivation: Derivation,
    options: Options,
    in_force: Model | None,
    progress: Progress | None,
) -> Iterator[MinedTarget]:
    """Yield each target in turn, so that its samples can be let go before the next."""
    outline = Labelled(measures.outline, options.data, define_items(options, derivation))
    size = size_sample(options.sample, measures.histories, measures.cells)
    budget = Budget(options.budget)
    for number, target in enumerate(options.target):
        population = SampledPopulation(census, outline, number, size)
        _, positives, known, _ = population.consequent
        basis, notices = _find_basis(population, in_force, options), []
        if unseen := why_unseen(measures.outline, target, options):
            notices.append(unseen)
        elif unknown := measures.histories - known:
            notices.append(describe_unknown(target, unknown, measures.histories, options))
        if not positives:
            yield MinedTarget(population, RuleArrays.concat([]), 0, notices, None, [], basis)
            continue
        criteria = Criteria.settle(options.mining, known, positives)
        grid, thinning = (basis.grid, basis.notices) if basis and basis.grid else (None, [])
        grid = grid or settle_grid(census, population, criteria, budget, thinning.append)
        criteria = replace(criteria, max_items=grid.max_items, max_bounds=grid.max_bounds)
        report = follow(number, len(options.target), budget, progress)
        rules, reused = mine_grid(census, population, grid, criteria, budget, report)
        with budget.paused():
            yield MinedTarget(population, rules, reused, notices, grid, thinning, basis)


def settle_by_sample(
    mined: MinedTarget,
    options: Options,
    old: AlertSet | None,
    may_keep: bool,
    may_restore: bool,
    now: float,
) -> tuple[AlertSet, Basis]:
    """While its basis holds, the set in force is only counted again."""
    population, (_, positives, known, _) = mined.population, mined.population.consequent
    if mined.basis and old:
        rules = population.count(list_drafts(old.rules))
        evidence = population.count_evidence(rules)
        counted = replace(old, rules=rules, evidence=evidence, positives=positives, histories=known)
        return replace(counted, changes=[], proofs=list_proofs(old)), mined.basis
    limits = Limits.of(options.mining, options.alerts, positives, known, options.threads)
    new = settle_alert_set(population, mined.rules, limits, old, may_keep, may_restore, now)
    grid = mined.grid if options.levels == "auto" else None
    errors = population.count_errors(new.rules)
    ids = new.rules.ids.tolist()
    return new, Basis(new.target, population.stock, grid, mined.thinning, ids, *errors)


def _find_basis(
    population: SampledPopulation, in_force: Model | None, options: Options
) -> Basis | None:
    """The target's basis, if its rules are those in force, and it still holds."""
    name, (_, positives, known, _) = str(population.target), population.consequent
    basis = next((b for b in in_force.bases if b.target == name), None) if in_force else None
    old = in_force and in_force.find_alert_set(name)
    if basis is None or old is None or basis.rules != old.rules.ids.tolist():
        return None
    if not basis.holds_for(population.stock, *population.count_errors(old.rules)):
        return None
    limits = Limits.of(options.mining, options.alerts, positives, known, options.threads)
    if not meets_goal(old.rules, population, limits):
        return None
    rules = population.count(list_drafts(old.rules))
    counts = zip(rules.count.tolist(), rules.antecedent_count.tolist(), strict=True)
    return basis if all(hits > 1 and limits.admits_rule(hits, n) for hits, n in counts) else None
