"""From a sample to the settings to start from, one decision after the other."""

import re
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from itertools import cycle

from qarma.core.base.errors import InputError, Notify
from qarma.core.events.fields import Role, Roles
from qarma.core.events.tables import Table, check_fields, list_hidden_fields
from qarma.core.files.header import NoHeader
from qarma.core.histories.options import DataOptions
from qarma.core.inspection.choices import Choice, apply_choices
from qarma.core.inspection.fields import Source, gather_sources
from qarma.core.inspection.identity import choose_identity
from qarma.core.inspection.own_settings import choose_for_files, name_files
from qarma.core.inspection.results import Proposal, summarize
from qarma.core.inspection.samples import FileSample, LargeFileSample, Sample, hush
from qarma.core.inspection.study import Study, without
from qarma.core.inspection.wrapping import Shape, settle_identity, settle_shape

_AROUND = {
    "entity": "It names the entity of each message.",
    "time": "It holds the time of each message.",
    "ignore": "This describes the route of a message, and not the machine.",
    "name_by_measurement": "Several measurements have fields of the same name.",
}


def propose(
    sample: Sample,
    given: DataOptions,
    notify: Notify,
    progress: Callable[[float], None],
    *,
    chooses_test: bool,
) -> Proposal:
    """What is `given` stays as it is."""
    excerpts = None
    if isinstance(sample, LargeFileSample):
        sources, options, choices = _identify_large(sample, given)
        tables = [table for source in sources for table in source.tables]
        excerpts = sample.narrow(tables, options, lambda done: progress(0.05 + 0.55 * done))
        notify(
            f"the files are large, so {excerpts.kept:,} of their {sum(excerpts.rows.values()):,} "
            "rows were studied, among them those with rare values; the figures below are of these"
        )
        sources = _read_again(sample, options, notify)
    else:
        sources, options, choices = _identify(sample, given, notify, progress, is_whole=True)
    progress(0.6)
    is_readings = not (options.baskets or options.item or any(s.find(Role.ITEM) for s in sources))
    failures, renamed = None, {}
    if is_readings:
        study = Study(sources, options, sample.failure_list, notify, excerpts)
        try:
            study.choose_all(lambda done: progress(0.6 + 0.4 * done), chooses_test)
        except InputError as error:  # what was settled so far is still worth showing
            whose = "with the proposed settings, " * _blames_proposal(error, given)
            notify(f"{whose}{error}; until that is mended, the proposal is not complete")
        choices, options, failures = choices + study.choices, study.options, study.failures
        paths = [path for source in sources for path in source.paths]
        renamed = {name_files([path], paths)[0]: ids for path, ids in study.renamed.items()}
    summaries = [summarize(own, options, excerpts.rows if excerpts else {}) for own in sources]
    for setting in ("fixed", "category"):
        choices = without(choices, setting, options.ignore)
    return Proposal(summaries, choices, bool(options.alert_targets), failures, renamed)


def _identify(
    sample: Sample,
    given: DataOptions,
    notify: Notify,
    progress: Callable[[float], None],
    *,
    is_whole: bool,
) -> tuple[list[Source], DataOptions, list[Choice]]:
    """Settle how the files are read, and their entity and time."""
    notices: list[str] = []
    tables, options, choices = _unwrap(sample, given, notices.append)
    progress(0.3)
    sources = _gather(tables, options)
    progress(0.5)
    choices += (identity := choose_identity(sources, options, is_whole=is_whole))
    options, before = apply_choices(options, identity), options
    # A name such as 85123A among numbers was a stray word, until its field had a role.
    if sample.adopt(identity) or (options != before and (notices or len(tables) > 1)):
        return _read_again(sample, options, notify), options, choices
    for notice in notices:
        notify(notice)
    return sources, options, choices


def _identify_large(
    sample: LargeFileSample, given: DataOptions
) -> tuple[list[Source], DataOptions, list[Choice]]:
    identify, files = partial(_identify, sample, given, hush, hush, is_whole=False), sample.files
    sample.glimpse(only_head=False)
    try:
        return identify()
    except InputError:  # it would name a line of the glimpse, and not of the file
        sample.files = files
        sample.glimpse(only_head=True)
        return identify()


def _blames_proposal(error: InputError, given: DataOptions) -> bool:
    flag = re.match(r"--([\w-]+)", str(error))
    return bool(flag and not getattr(given, flag[1].replace("-", "_"), None))


def _read_again(sample: Sample, options: DataOptions, notify: Notify) -> list[Source]:
    return _gather(sample.unwrap(sample.read_wrapped(options, notify), options, notify), options)


def _gather(tables: list[Table], options: DataOptions) -> list[Source]:
    is_unwrapped = any(table.records is not None for table in tables)
    return gather_sources(tables, Roles(options, unwrapped=is_unwrapped))


def _unwrap(
    sample: Sample, given: DataOptions, notify: Notify
) -> tuple[list[Table], DataOptions, list[Choice]]:
    shape, choices = _settle_columns_and_shape(sample, given)
    options = settle_identity(shape, sample)
    wrapped, notices = shape.wrapped, shape.notices
    if options != shape.options:
        notices = []
        wrapped = sample.read_wrapped(options, notices.append)
    for notice in notices:
        notify(notice)
    tables, roles = sample.unwrap(wrapped, options, notify), Roles(options)
    names = [name for t in tables for name in (*t.fields(), *list_hidden_fields(t, roles))]
    check_fields(names, Roles(given), [table.source for table in tables])
    choices += [Choice(found.options, f"The data holds {found.what}.") for found in shape.findings]
    for name in (spec.name for spec in fields(DataOptions)):
        before, after = getattr(shape.options, name), getattr(options, name)
        if before != after:
            new = [v for v in after if v not in before] if type(after) is tuple else after
            choices.append(Choice({name: new}, _AROUND[name]))
    return tables, options, choices


def _settle_columns_and_shape(sample: Sample, given: DataOptions) -> tuple[Shape, list[Choice]]:
    widths: dict[str, int] = {}
    while isinstance(sample, FileSample):
        files, paths = sample.files, [name for name, _ in sample.excerpts]
        choices = _number_columns(widths, paths)
        sample.adopt(choices)
        try:
            return settle_shape(sample, given), choices
        except NoHeader as error:
            if error.source in widths:
                raise
            sample.files, widths[error.source] = files, error.width
    return settle_shape(sample, given), []


def _number_columns(widths: dict[str, int], paths: list[str]) -> list[Choice]:
    """Files of different widths hold different things, so their columns get different letters."""
    reason = (
        "The first line holds data, so the columns are numbered. Give them their true names in "
        "this setting, and the rules will be easier to read."
    )
    choices = []
    for width, letter in zip(dict.fromkeys(widths.values()), cycle("cdefgh")):
        own = [path for path in widths if widths[path] == width]
        names = {"columns": ",".join(f"{letter}{n + 1}" for n in range(width))}
        is_all = set(own) == set(paths)
        choices.append(
            Choice(names, reason) if is_all else choose_for_files(own, paths, names, reason)
        )
    return choices
