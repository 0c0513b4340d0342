"""Writes `--help`, with commands and options under headings."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import click

from qarma.cli.option_headings import Heading, arrange_options

_WIDEST_FLAG = 24  # a longer one gets a line of its own, which leaves the texts more room
_FIRM_HYPHEN, _FIRM_SPACE = "\N{NON-BREAKING HYPHEN}", "\N{NO-BREAK SPACE}"


class Sections(click.Group):
    """A group that lists its commands under headings, and lays out the help of them all."""

    def __init__(self, sections: Mapping[str, Sequence[click.Command]], **more: Any) -> None:
        super().__init__(commands=[each for own in sections.values() for each in own], **more)
        self.sections = sections
        _use_our_help(self)


def _use_our_help(command: click.Command) -> None:
    command.context_class = _HelpContext
    for subcommand in command.commands.values() if isinstance(command, click.Group) else ():
        _use_our_help(subcommand)


class _Page(click.HelpFormatter):
    """Never breaks a line inside a flag, or between "[default:" and its value."""

    def write_text(self, text: str) -> None:
        super().write_text(_glue(text))

    def write_dl(self, rows: Iterable[tuple[str, str]], *widths: int, **named: int) -> None:
        super().write_dl([(term, _glue(text)) for term, text in rows], *widths, **named)

    def getvalue(self) -> str:
        return super().getvalue().replace(_FIRM_HYPHEN, "-").replace(_FIRM_SPACE, " ")


def _glue(text: str) -> str:
    return text.replace("-", _FIRM_HYPHEN).replace("[default: ", f"[default:{_FIRM_SPACE}")


class _HelpContext(click.Context):
    formatter_class = _Page

    def get_help(self) -> str:
        command, page = self.command, self.make_formatter()
        command.format_usage(self, page)
        command.format_help_text(self, page)
        if isinstance(command, Sections):
            _write_commands(page, command.sections)
        elif isinstance(command, click.Group):
            _write_commands(page, {"Commands": list(command.commands.values())})
        options = [each for each in command.get_params(self) if each.get_help_record(self)]
        for heading, own in arrange_options(command.name or "", options).items():
            self._write_options(page, heading, own)
        command.format_epilog(self, page)
        return page.getvalue().rstrip("\n")

    def _write_options(
        self, page: click.HelpFormatter, heading: Heading, options: list[click.Parameter]
    ) -> None:
        with page.section(heading.title):
            if heading.introduction:
                page.write_text(heading.introduction)
                page.write_paragraph()
            if heading.lists_only_flags:
                page.write_text(", ".join(option.opts[0] for option in options))
            else:
                records = (option.get_help_record(self) for option in options)
                page.write_dl(list(filter(None, records)), col_max=_WIDEST_FLAG)


def _write_commands(
    page: click.HelpFormatter, sections: Mapping[str, Sequence[click.Command]]
) -> None:
    width = max(len(command.name or "") for own in sections.values() for command in own)
    for title, commands in sections.items():
        with page.section(title):
            page.write_dl([(f"{each.name:{width}}", _summarize(each)) for each in commands])


def _summarize(command: click.Command) -> str:
    """The whole first paragraph, which a narrow terminal wraps. Click would cut it off."""
    return " ".join(inspect.cleandoc(command.help or "").partition("\n\n")[0].split())
