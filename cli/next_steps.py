"""Chooses what to do after a backtest, as commands that can be pasted."""

import glob
import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qarma.cli.settings import FIELDS, Settings
from qarma.cli.split_options import SplitOptions
from qarma.core.alerts.scoring.backtest import Backtest
from qarma.core.alerts.scoring.results import TargetResult
from qarma.core.base.option_sets import OptionSet, flag_name, list_values, switch
from qarma.core.files.options import FileOptions, LabelOptions
from qarma.core.histories.table import Keys
from qarma.core.options import Options
from qarma.core.reports import verdicts

_SAVED = "alerts.qarma"
_FOLDS = 5  # each still learns on most of the entities
_FILES_NAMED = 3  # more are given by a pattern, if one fits
_READINGS_AHEAD = 7  # a first horizon to try: a week, for daily readings


class Step(NamedTuple):
    reason: str
    command: str


@dataclass(frozen=True)
class Invocation:
    """How the backtest was asked for."""

    settings: Settings
    files: Sequence[str]
    tests: Sequence[str]
    save: str | None

    def repeat(self, **changes: Any) -> str:
        """The same backtest, with other flags. `None` drops one."""
        flags = self.settings.typed | {"test": self.tests} | changes
        return _join("backtest", self.files, flags)

    def serve(self, saved: str | None) -> str:
        return _join("serve", [], self._keep_flags(Options, LabelOptions) | {"rules": saved})

    def inspect(self) -> str:
        return _join("inspect", self.files, self._keep_flags(FileOptions))

    def add_to(self, name: str, values: Iterable[str]) -> list[str | float]:
        """A flag replaces the list in the settings file, so it must repeat that list."""
        return [*list_values(self.settings.given.get(name, ())), *values]

    def _keep_flags(self, *groups: type[OptionSet]) -> dict[str, object]:
        names = {"config", *(spec.name for group in groups for spec in fields(group))}
        return {name: value for name, value in self.settings.typed.items() if name in names}


def list_next_steps(run: Backtest, asked: Invocation) -> list[Step]:
    """First mend what makes the score doubtful, then try for a better one, then go live."""
    targets, options = run.targets, asked.settings.get(Options)
    if options.unusual:
        *targets, unusual = targets
        if not any(map(verdicts.is_worth_serving, targets)):
            return _serve_unusual(unusual, asked)
    if warnings := [w for t in targets for w in t.warnings if w.kind == "stopped_machine"]:
        running = shlex.split(warnings[0].message.rpartition("--running")[2])[0]
        return [Step("Next: test again without the stops.", asked.repeat(running=running))]
    if all("too few" in (target.message or "") for target in targets):
        return [_gather_failures(asked)]
    if suspects := dict.fromkeys(f for target in targets for f in verdicts.list_suspects(target)):
        command = asked.repeat(ignore=asked.add_to("ignore", suspects))
        reason = "Next: test again without these fields, unless you are sure that they belong."
        return [Step(reason, command)]
    entities = len(run.firings.histories.keys.entities)
    can_fold = not (run.folds or run.steps) and not asked.tests and entities > 1
    if not any(target.rules for target in targets):
        return [_find_rules(targets[0], asked, options)]
    if can_fold and any(map(verdicts.has_few_failures, targets)):
        other_ways = dict.fromkeys(spec.name for spec in fields(SplitOptions))
        command = asked.repeat(**other_ways | {"folds": min(_FOLDS, entities)})
        return [Step("Next: test on every entity in turn, so that all failures count.", command)]
    if asked.tests and not any(target.tp + target.fn for target in targets):
        reason = "Next: give the test's failures too, in one more --test file, and test again."
        return [Step(reason, asked.repeat())]
    if doubtful := [t for t in targets if t.rules and not verdicts.is_worth_serving(t)]:
        return [_improve(doubtful[0], asked, options)]
    steps = _go_live(asked)
    if not options.horizon and (horizon := _suggest_horizon(run)):
        reason = "To be warned before a failure instead, say how far ahead. For example:"
        steps.append(Step(reason, asked.repeat(horizon=horizon)))
    return steps


def _serve_unusual(target: TargetResult, asked: Invocation) -> list[Step]:
    """The service needs no saved rules, and must be free to learn from the answers."""
    if not target.rules:
        return [
            Step(
                "Next: add a longer record of healthy running, and look at the data again.",
                asked.inspect(),
            )
        ]
    reason = (
        "Next: if these alerts would have been worth a look, run the service. Answer each of its "
        "alerts, and it will learn failure rules from the real faults."
    )
    return [Step(reason, asked.serve(asked.save))]


def _improve(target: TargetResult, asked: Invocation, options: Options) -> Step:
    """For rules that are not worth serving yet."""
    if target.is_no_warning and not options.lead:
        reason = "Next: say how much time your team needs, so that only earlier signs are learned."
        return Step(reason, asked.repeat(lead=_spell_length(target.time_to_act or 0, target)))
    if not verdicts.find_unproven(target):
        return _gather_failures(asked)
    if not options.derives_auto:
        return _derive(asked)
    if (
        verdicts.find_unproven(target) == ["do_nothing"]
        and target.costs
        and target.costs.saving > 0
    ):
        return _gather_failures(asked)
    if verdicts.find_unproven(target) != ["single_threshold"]:
        return _look_again(asked)
    reason = (
        "Next: these rules are not clearly better than one threshold, which is easier to trust. "
        "Try that alone."
    )
    return Step(reason, asked.repeat(alert_rules=1, max_items=1, max_conditions=1))


def _gather_failures(asked: Invocation) -> Step:
    return Step(
        "Next: there are too few failures to trust any rule. Add a longer record, or more machines "
        "of this kind, and look at the data again. Meanwhile, --unusual needs no failures.",
        asked.inspect(),
    )


def _find_rules(target: TargetResult, asked: Invocation, options: Options) -> Step:
    if target.costs and target.costs.failure_cost <= target.costs.visit_cost:
        reason = (
            "Next: check the two costs. Without them, the report shows what visits would catch."
        )
        return Step(reason, asked.repeat(failure_cost=None, visit_cost=None))
    if target.costs and "do not pay" in verdicts.find_reason(target) and not options.derives_auto:
        return _derive(asked)
    # Every other reason lies in the target, or in a lack of failures.
    if not verdicts.find_reason(target).startswith("no rule"):
        return _look_again(asked)
    demands = ("precision", "false_alarm_rate", "support", "confidence")
    if typed := [name for name in demands if name in asked.settings.typed]:
        reason = f"Next: try without {' and '.join(map(flag_name, typed))}."
        return Step(reason, asked.repeat(**dict.fromkeys(typed)))
    return _look_again(asked) if options.derives_auto else _derive(asked)


def _derive(asked: Invocation) -> Step:
    return Step(
        "Next: let qarma look for trends and combinations of sensors, which may tell more.",
        asked.repeat(derive=asked.add_to("derive", ["auto"])),
    )


def _look_again(asked: Invocation) -> Step:
    return Step(
        "Next: check the target and the fields. If they are right, more failures or other sensors "
        "are needed.",
        asked.inspect(),
    )


def _go_live(asked: Invocation) -> list[Step]:
    if asked.save:
        return [Step("Next: run the service with the saved rules.", asked.serve(asked.save))]
    return [
        Step("Next: if that is good enough, save the rules.", asked.repeat(save=_SAVED)),
        Step("Then run the service with them.", asked.serve(_SAVED)),
    ]


def _suggest_horizon(run: Backtest) -> str | None:
    """There is none unless entities have readings over time."""
    target = run.targets[0]
    if target.alerts is None:
        return None
    return _spell_length(_READINGS_AHEAD * _find_usual_gap(run.firings.histories.keys), target)


def _spell_length(length: float, target: TargetResult) -> str:
    if target.time_unit != "seconds":
        return np.format_float_positional(length, 2, fractional=False, trim="-")
    units = {"d": 86400, "h": 3600, "m": 60}
    unit = next((name for name, seconds in units.items() if length >= seconds), "s")
    return f"{max(round(length / units.get(unit, 1)), 1)}{unit}"


def _find_usual_gap(keys: Keys) -> float:
    order = np.lexsort((keys.time, keys.entity))
    gaps = np.diff(keys.time[order])[np.diff(keys.entity[order]) == 0]
    return float(np.median(gaps[gaps > 0]))


def _join(command: str, files: Sequence[str], flags: dict[str, object]) -> str:
    words = []
    for name, given in flags.items():
        is_switch = name in FIELDS and FIELDS[name].metadata["parse"] is switch
        for value in given if isinstance(given, list | tuple) else [given]:
            if value is not None:
                words += [flag_name(name)] if is_switch else [flag_name(name), str(value)]
    return " ".join(["qarma", command, *spell_files(files), *map(shlex.quote, words)])


def spell_files(files: Sequence[str]) -> list[str]:
    """As words for a shell."""
    if len(files) > _FILES_NAMED:
        folder, suffix = Path(files[0]).parent, Path(files[0]).suffix
        pattern = str(folder / f"*{suffix}")
        is_plain = shlex.quote(bare := pattern.replace("*", "x", 1)) == bare
        if is_plain and sorted(glob.glob(pattern)) == list(files):  # noqa: PTH207
            return [pattern]
    return list(map(shlex.quote, files))
