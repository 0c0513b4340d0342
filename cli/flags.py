"""Declares the kinds of arguments and options that many commands have."""

from collections.abc import Callable

import click

Command = Callable[..., None]
Decorator = Callable[[Command], Command]

files_argument: Decorator = click.argument("files", nargs=-1, required=True)


def format_option(forms: str, help: str, default: str | None = None) -> Decorator:
    """`--format`, which takes one of the `forms`, as in `table|json`."""
    kind, help = click.Choice(forms.split("|")), _add_default(help, default)
    return click.option("--format", "form", type=kind, default=default, help=help)


def count_option(
    flag: str, help: str, default: int | None = None, least: int = 0, most: int | None = None
) -> Decorator:
    kind, help = click.IntRange(least, most), _add_default(help, default)
    return click.option(flag, type=kind, default=default, metavar="N", help=help)


def _add_default(help: str, default: object) -> str:
    return help if default is None else f"{help} [default: {default}]"
