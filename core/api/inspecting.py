"""Inspecting from Python."""

from collections.abc import Callable
from typing import Any, Unpack, cast

import msgspec

from qarma.core.api.loading import refuse_file_options
from qarma.core.api.notebooks import html_notes, html_table
from qarma.core.api.options import InspectOptions, parse_options
from qarma.core.base.option_sets import list_values
from qarma.core.events.fields import Roles
from qarma.core.events.frames import make_event_table
from qarma.core.histories.loading import find_paths
from qarma.core.histories.options import DataOptions
from qarma.core.inspection.choices import Choice
from qarma.core.inspection.proposal import propose
from qarma.core.inspection.results import FailureCount, SourceSummary
from qarma.core.inspection.samples import Sample, TableSample, sample_files

_OF_THE_TEST = ("split", "split_at", "test_share", "folds")


class Inspection(msgspec.Struct, frozen=True):
    """`options` are the keywords for `backtest` or, with no `target` or `unusual`, for `mine`."""

    options: InspectOptions
    choices: list[Choice]
    sources: list[SourceSummary]
    notices: list[str]
    failures: FailureCount | None = None

    def _repr_html_(self) -> str:
        rows = [
            [choice.subject or _write_keywords(choice), choice.reason] for choice in self.choices
        ]
        notes = html_notes(f"Note: {notice}." for notice in self.notices)
        return html_table("The proposal", ["options", "why"], rows) + notes


def inspect(
    data: Any, *, progress: Callable[[float], None] | None = None, **options: Unpack[InspectOptions]
) -> Inspection:
    """Propose the options for some data, with a reason for each, as `qarma inspect` does.

    `data` is of the kinds that `mine` takes, and the options are those of `backtest`. What you
    give stays, and the rest is chosen to suit it. Raises `InputError` for bad data or options.

    >>> readings = [{"heat": n * 37 % 100, "failure": n * 37 % 100 > 90} for n in range(1000)]
    >>> inspect(readings).options["target"]
    ['failure>=1']
    """
    others = {name: v for name, v in options.items() if name not in (*_OF_THE_TEST, "columns")}
    given, files = parse_options(others)
    sample: Sample
    notices: list[str] = []
    if paths := find_paths(data):
        sample = sample_files(paths, files.with_columns(options.get("columns")))
        options |= {"for_file": list(map(str, files.for_file))} if files.for_file else {}
    else:
        refuse_file_options(files)
        roles = Roles(given.data)
        sample = TableSample(make_event_table(data, options.get("columns"), roles, notices.append))
    chooses_test = all(options.get(name) is None for name in _OF_THE_TEST)
    proposal = propose(
        sample, given.data, notices.append, progress or (lambda _: None), chooses_test=chooses_test
    )
    return Inspection(
        _merge(options, proposal.choices),
        proposal.choices,
        proposal.sources,
        notices,
        proposal.failures,
    )


def _write_keywords(choice: Choice) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in choice.settings.items())


def _merge(given: InspectOptions, choices: list[Choice]) -> InspectOptions:
    """As the flags would add up, if they were typed one after the other."""
    merged: Any = {name: value for name, value in given.items() if value is not None}
    for name, value in (setting for choice in choices for setting in choice.settings.items()):
        is_repeated = isinstance(getattr(DataOptions, name, None), tuple) or name == "for_file"
        known = list_values(merged.get(name, []))
        merged[name] = [*known, *list_values(value)] if is_repeated else value
    return cast(InspectOptions, merged)
