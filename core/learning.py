"""Learning, from top to bottom: histories, derived items, labels, levels, rules, and the alert set.

A file, a backtest and a remine all take these steps. Each step is handed the result of the one
before, and only its own options. Histories that are too many to hold stay in pieces at their
sites, and `qarma.core.census` takes the same steps by asking those.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from hashlib import blake2b
from typing import NamedTuple

from qarma.core.alerts.alert_sets import settle_alert_set
from qarma.core.alerts.discovery.choosing import fit_derivation
from qarma.core.alerts.model import Model, Summary, find_changes
from qarma.core.alerts.population import WholePopulation
from qarma.core.alerts.selection.limits import Limits
from qarma.core.base.cache import scratch_cache
from qarma.core.census import learning as sampled
from qarma.core.census.census import Census, Measures, open_census
from qarma.core.histories.derived.checks import list_problems
from qarma.core.histories.derived.constants import Derivation
from qarma.core.histories.derived.plan import derives_anything
from qarma.core.histories.options import DataOptions
from qarma.core.histories.outcomes import Labelled, why_not_rare
from qarma.core.histories.pieces.outline import outline
from qarma.core.histories.pieces.pile import Pile
from qarma.core.histories.table import Histories
from qarma.core.mining.levels import choose_levels
from qarma.core.mining.miner import Progress, find_rules
from qarma.core.mining.options import BudgetOptions
from qarma.core.options import Options
from qarma.core.rules.arrays import RuleArrays

Source = Histories | Pile | Census

_MINING_SHARE = 0.7  # of the time, where alert sets are chosen too
_SHAPE_NO_RULE = {"open_after", "clear_after", *(spec.name for spec in fields(BudgetOptions))}


class Mined(NamedTuple):
    rules: RuleArrays
    derivation: Derivation
    notices: list[str]  # of what the searches left out
    advice: list[str]  # on targets that are not rare


class _Earlier(NamedTuple):
    """The previous model, and what it still counts for."""

    previous: Model
    in_force: Model | None  # unless the settings have changed
    kindred: Model | None  # also then, if its rules mean the same and their failures may be gone


def learn(
    source: Source,
    options: Options,
    previous: Model | None = None,
    progress: Progress | None = None,
    now: float = 0.0,
    *,
    is_whole: bool = True,
) -> Model:
    """Histories are not whole where retention drops the oldest."""
    previous, digest = previous or Model.blank(), digest_settings(options)
    share = _MINING_SHARE if options.target else 1.0
    follow = progress and (lambda done: progress(done * share))
    # New settings are the user's will, so their alert sets take effect even if they score worse.
    in_force = previous if digest == previous.summary.settings else None
    is_kindred = in_force or (not is_whole and _labels_alike(previous.options, options.data))
    earlier = _Earlier(previous, in_force, previous if is_kindred else None)

    with _open_source(source, options) as data:
        if isinstance(data, Histories):
            model = _learn_in_memory(data, options, earlier, follow, now, is_whole)
        else:
            model = _learn_at_sites(data, options, earlier, follow, now, is_whole)
    summary = model.summary
    summary.version, summary.published = previous.summary.version + 1, now
    summary.settings, summary.options = digest, options.as_text()
    summary.changes = find_changes(previous.rules, model.rules)
    return model


def _labels_alike(before: DataOptions, now: DataOptions) -> bool:
    """Targets may have been added."""
    if not before.target or now.target[: len(before.target)] != before.target:
        return False
    return all(
        getattr(before, spec.name) == getattr(now, spec.name)
        for spec in fields(DataOptions)
        if spec.name != "target"
    )


def _learn_in_memory(
    histories: Histories,
    options: Options,
    earlier: _Earlier,
    progress: Progress | None,
    now: float,
    is_whole: bool,
) -> Model:
    previous, in_force, kindred = earlier
    problems = list(list_problems(histories, options.data))
    labelled, derivation = derive_items(histories, options.data, kindred, is_whole=is_whole)
    rules, notices = mine_rules(labelled, options, progress)
    alert_sets = []
    for number in range(len(options.target)):
        population = WholePopulation(labelled, number)
        _, positives, known, _ = population.consequent
        limits = Limits.of(options.mining, options.alerts, positives, known, options.threads)
        old = previous.find_alert_set(str(population.target))
        if kindred and not positives:  # then a bare target has no level to be named by
            old = next((own for own in kindred.alert_sets if own.number == number), None)
        may = bool(in_force), bool(kindred)
        alert_sets.append(settle_alert_set(population, rules, limits, old, *may, now))
    summary = Summary(histories=len(histories), notices=problems + notices)
    return Model(summary, rules, alert_sets, derivation)


def _learn_at_sites(
    census: Census,
    options: Options,
    earlier: _Earlier,
    progress: Progress | None,
    now: float,
    is_whole: bool,
) -> Model:
    (previous, in_force, kindred), raw = earlier, census.measure()
    notices, rules, settled, reused = list(list_problems(raw.outline, options.data)), [], [], []
    measures, derivation = sampled.derive_at_sites(census, options, kindred, is_whole)
    for mined in sampled.mine_at_sites(census, measures, derivation, options, in_force, progress):
        old = previous.find_alert_set(str(mined.population.target))
        may = bool(in_force), bool(kindred)
        settled.append(sampled.settle_by_sample(mined, options, old, *may, now))
        notices += mined.notices + mined.thinning
        rules.append(mined.rules)
        reused.append(mined.reused / max(mined.population.consequent.total, 1))
    summary = Summary(histories=raw.histories, notices=list(dict.fromkeys(notices)))
    summary.usage.reused = sum(reused) / len(reused)
    alert_sets, bases = map(list, zip(*settled, strict=True))
    return Model(summary, RuleArrays.concat(rules), alert_sets, derivation, bases)


def mine(source: Source, options: Options, progress: Progress | None = None) -> Mined:
    """The same steps, without the alert set."""
    with _open_source(source, options) as data:
        if isinstance(data, Histories):
            labelled, derivation = derive_items(data, options.data)
            rules, notices = mine_rules(labelled, options, progress)
            advice = [why_not_rare(labelled.histories, o, options) for o in labelled.outcomes]
        else:
            measures, derivation = sampled.derive_at_sites(data, options, None, True)
            parts, notices, advice = [], [], []
            for mined in sampled.mine_at_sites(data, measures, derivation, options, None, progress):
                parts.append(mined.rules)
                notices += mined.notices + mined.thinning
                advice.append(why_not_rare(*mined.population.draw(), options))
            rules = RuleArrays.concat(parts)
    return Mined(rules, derivation, list(dict.fromkeys(notices)), list(filter(None, advice)))


def derive_items(
    histories: Histories,
    options: DataOptions,
    in_force: Model | None = None,
    *,
    is_whole: bool = True,
) -> tuple[Labelled, Derivation]:
    """Returns the histories with all that is derived, and what it takes to derive that again."""
    if not derives_anything(options):
        return Labelled(histories, options), Derivation()
    derived, derivation = fit_derivation(histories, options, in_force, is_whole)
    return Labelled(derived.histories, options, derived.items), derivation


def mine_rules(
    labelled: Labelled, options: Options, progress: Progress | None = None
) -> tuple[RuleArrays, list[str]]:
    """Returns the rules, and notices of what the searches left out."""
    notices: list[str] = []
    levels = choose_levels(labelled, options.mining, notices.append)
    rules = find_rules(levels, len(options.target) or 1, options.budget, progress)
    notices += sampled.advise_levels(labelled, options)
    return rules, list(dict.fromkeys(notices))


def digest_settings(options: Options) -> str:
    """Stands for the options that shape rules. A default does not count, so a new one is free."""
    names = [spec.name for spec in fields(options) if spec.name not in _SHAPE_NO_RULE]
    defaults = Options()
    given = [(n, getattr(options, n)) for n in names if getattr(options, n) != getattr(defaults, n)]
    return blake2b(repr(given).encode(), digest_size=8).hexdigest()


@contextmanager
def _open_source(source: Source, options: Options) -> Iterator[Histories | Census]:
    """The number of histories decides how they are learned from, and not where they came from."""
    if isinstance(source, Census):
        yield source if sampled.needs_sampling(source.measure(), options) else source.fetch_all()
    elif isinstance(source, Pile):
        with open_census(source, options.data, options.threads) as census:
            yield census if sampled.needs_sampling(census.measure(), options) else source.load()
    elif options.target and sampled.needs_sampling(_measure(source), options):
        with (
            scratch_cache() as cache,
            open_census(Pile.of(cache, [source]), options.data, options.threads) as census,
        ):
            yield census
    else:
        yield source


def _measure(histories: Histories) -> Measures:
    return Measures(len(histories), len(histories.cells.rows), outline(histories))
