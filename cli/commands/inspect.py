import shlex
from dataclasses import fields

import click

from qarma.cli.settings import Settings, with_settings
from qarma.cli.terminal import notify, table
from qarma.core.base.option_sets import flag_name
from qarma.core.events.fields import Role, Roles
from qarma.core.files.options import FileOptions
from qarma.core.options import Options
from qarma.core.rules.conditions import printable

_TARGETS_SHOWN = 6


@click.command()
@click.argument("files", nargs=-1, required=True)
@with_settings(FileOptions, Options)
def inspect(settings: Settings, files: tuple[str, ...]) -> None:
    """Show how files will be read, and suggest a command to start from."""
    from qarma.cli.survey import survey
    from qarma.core.events.tables import check_fields
    from qarma.core.files.reader import read_tables

    options, roles = settings.get(Options), Roles(settings.get(Options))
    tables = read_tables(files, settings.get(FileOptions), options, notify)
    check_fields([name for source in tables for name in source.fields()], roles)
    flags = [
        (flag_name(spec.name), ",".join(given) if isinstance(given, list) else str(given))
        for spec in fields(FileOptions)
        if (given := settings.given.get(spec.name))
    ]
    flags += [("--ignore", name) for name in options.ignore]
    targets = list(map(str, options.target))
    for source in tables:
        found = survey(source, roles)
        rows = [
            [
                f.name,
                f.role.value,
                f.kind,
                f"{max(1 - f.filled / source.length, 0):.1%}",
                f"{len(f.counts):,}",
                f.summary,
            ]
            for f in found.fields
        ]
        kind = "transactions" if any(f.role is Role.ITEM for f in found.fields) else "readings"
        lines = [f"{source.source}: {source.length:,} rows, read as {kind}"]
        lines += table(
            ["field", "role", "type", "missing", "distinct", "values"], rows, left=6
        ).splitlines()
        for role, field in (
            (Role.ENTITY, found.entity),
            (Role.TIME, found.time),
            (Role.ITEM, found.item),
        ):
            if field and (field.role is not role or roles.given[role]):
                flags.append((f"--{role.value}", field.name))
            now = "each row is its own" if role is Role.ENTITY else "none"
            said = (
                now
                if not field
                else field.name
                if field.role is role
                else f"{now}; likely {field.name}"
            )
            lines.append(f"{role.value}: {said}")
        lines.append(f"likely ids: {', '.join(field.name for field in found.ids) or 'none'}")
        likely = [target for _, target in found.targets]
        lines.append(f"likely targets: {', '.join(likely[:_TARGETS_SHOWN]) or 'none'}")
        flags += [("--ignore", field.name) for field in found.ids]
        if len(likely) > 1:
            lines.append(
                "A field that only repeats the target makes useless rules: drop it with --ignore."
            )
        targets = targets or ([] if found.item else likely[:1])
        if found.item:
            numbers = [f.name for f in found.fields if f.kind == "number" and f.role is Role.DATA]
            attrs = [name for name in numbers if name not in [value for _, value in flags]]
            flags += [("--attr", options.attr or attrs[-1])] if len(attrs) > 1 else []
        click.echo("\n".join(map(printable, lines)) + "\n")
    flags += [("--target", target) for target in targets]
    words = [word for pair in dict.fromkeys(flags) for word in pair]
    command = shlex.join(["qarma", "backtest" if targets else "mine", *files, *words])
    click.echo(f"Start from:\n  {printable(command)}")
