"""Prints a proposal: the fields, the command to start from, and the reasons."""

import re
import shlex
import shutil
import sys
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import fields
from typing import Any

from qarma.cli.inspection.choices import Choice
from qarma.cli.inspection.fields import Field, Source
from qarma.cli.inspection.proposal import Proposal
from qarma.cli.settings import Settings
from qarma.cli.terminal import table
from qarma.core.base.option_sets import OptionSet, switch
from qarma.core.events.fields import Role, Roles
from qarma.core.events.recognition.findings import spell
from qarma.core.histories.options import DataOptions
from qarma.core.rules.conditions import printable

_WIDEST = 100


def list_given(settings: Settings, *groups: type[OptionSet]) -> dict[str, Any]:
    """The settings of these groups, in the words in which they were given."""
    given: dict[str, Any] = {}
    for spec in (spec for group in groups for spec in fields(group)):
        value = settings.given.get(spec.name)
        if value and spec.metadata["parse"] is switch:
            value = switch(value) or None
        elif isinstance(value, list) and not spec.metadata["repeat"]:
            value = ",".join('"{}"'.format(n.replace('"', '""')) if "," in n else n for n in value)
        given |= {} if value in (None, (), []) else {spec.name: value}
    return given


def describe_sources(proposal: Proposal) -> Iterator[str]:
    options = proposal.options
    for source in proposal.sources:
        kind = "transactions" if options.item or source.find(Role.ITEM) else "readings"
        kind = "baskets" if options.baskets else kind
        yield printable(f"{source.title}: {source.length:,} rows, read as {kind}")
        header = ["field", "role", "type", "missing", "distinct", "values"]
        yield table(header, (_describe(f, source, options) for f in source.fields), left=6)


def _describe(field: Field, source: Source, options: DataOptions) -> list[str]:
    role = Roles(options, unwrapped=True).of(field.name) if field.role is Role.DATA else field.role
    is_target = role is Role.DATA and any(target.reveals(field.name) for target in options.target)
    return [
        field.name,
        "target" if is_target else role.value,
        field.kind,
        # Most rows of a long form lack any one tag, so that share would say nothing.
        "" if options.tag else f"{max(1 - field.filled / source.length, 0):.1%}",
        f"{field.distinct:,}",
        field.summary,
    ]


def write_command(words: Sequence[str], choices: Sequence[Choice]) -> str:
    flags = [word for choice in choices for word in _spell_choice(choice)]
    return printable(shlex.join(["qarma", *words, *flags]))


def list_reasons(choices: Sequence[Choice]) -> Iterator[str]:
    """One line for each choice, unless a terminal would break it in mid-word."""
    width = min(shutil.get_terminal_size().columns, _WIDEST) if sys.stdout.isatty() else sys.maxsize
    for choice in choices:
        line = printable(
            f"  {choice.subject or shlex.join(_spell_choice(choice))}: {choice.reason}"
        )
        yield textwrap.fill(line, width, subsequent_indent=" " * 6, break_on_hyphens=False)


def _spell_choice(choice: Choice) -> list[str]:
    # A flag matches a name whatever its white space, which a terminal could not show.
    return [re.sub(r"[^\S ]", " ", word) for word in spell(choice.settings)]
