"""Prints a proposal: the fields, the command to start from, and the reasons."""

import re
import shlex
import shutil
import sys
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import fields

from qarma.cli.settings import Settings
from qarma.cli.terminal import table
from qarma.core.base.option_sets import OptionSet, Setting, switch
from qarma.core.events.recognition.findings import spell
from qarma.core.files.own_settings import join_names
from qarma.core.inspection.choices import Choice
from qarma.core.inspection.results import FieldSummary, SourceSummary
from qarma.core.rules.conditions import printable

_WIDEST = 100  # characters: longer lines are hard to read


def list_given(settings: Settings, *groups: type[OptionSet]) -> dict[str, Setting]:
    """The settings of these groups, in the words in which they were given."""
    given: dict[str, Setting] = {}
    for spec in (spec for group in groups for spec in fields(group)):
        value = settings.given.get(spec.name)
        if value and spec.metadata["parse"] is switch:
            value = switch(value) or None
        elif isinstance(value, list) and not spec.metadata["repeat"]:
            value = join_names(value)
        if value is not None and value not in ((), []):
            given[spec.name] = value
    return given


def describe_sources(sources: Sequence[SourceSummary]) -> Iterator[str]:
    for source in sources:
        yield printable(f"{source.title}: {source.rows:,} rows, read as {source.kind}")
        header = ["field", "role", "type", "missing", "distinct", "values"]
        yield table(header, map(_describe, source.fields), left=6)


def _describe(field: FieldSummary) -> list[str]:
    missing = "" if field.missing is None else f"{field.missing:.1%}"
    return [field.name, field.role, field.type, missing, f"{field.distinct:,}", field.values]


def write_command(words: Sequence[str], choices: Sequence[Choice]) -> str:
    flags = [word for choice in choices for word in _spell_choice(choice)]
    return printable(shlex.join(["qarma", *words, *flags]))


def list_reasons(choices: Sequence[Choice]) -> Iterator[str]:
    """One line for each choice, unless a terminal would break it in mid-word."""
    width = min(shutil.get_terminal_size().columns, _WIDEST) if sys.stdout.isatty() else sys.maxsize
    for choice in choices:
        subject = choice.subject or shlex.join(_spell_choice(choice))
        line = printable(f"  {subject}: {choice.reason}")
        yield textwrap.fill(line, width, subsequent_indent=" " * 6, break_on_hyphens=False)


def _spell_choice(choice: Choice) -> list[str]:
    # A flag matches a name whatever its white space, which a terminal could not show.
    return [re.sub(r"[^\S ]", " ", word) for word in spell(choice.settings)]
