import os
from pathlib import Path

import click

from qarma.cli.settings import Settings, with_settings
from qarma.cli.split_options import SplitOptions
from qarma.cli.terminal import notify, progress_bar
from qarma.core.base.errors import InputError
from qarma.core.files.options import FileOptions
from qarma.core.options import Options
from qarma.stream.kafka.options import RegistryOptions

_SETTINGS_FILE = Path("qarma.toml")


@click.command()
@click.argument("files", nargs=-1)
@with_settings(FileOptions, Options, SplitOptions, RegistryOptions)
@click.option("--write", is_flag=True, help="Save the proposal as qarma.toml, unless there is one.")
def inspect(settings: Settings, files: tuple[str, ...], write: bool) -> None:
    """Look at your data, and propose the settings for it.

    It finds the entity, the time and the failures, drops ids and leaks, and gives its reasons.
    What you set yourself stays. With --broker and no files, it samples the newest events of the
    topic, and commits nothing.

    \b
    Example:
      qarma inspect readings.csv failures.csv --write
    """
    from qarma.cli import proposals, settings_file
    from qarma.cli.next_steps import spell_files
    from qarma.core.inspection.choices import Choice
    from qarma.core.inspection.proposal import propose
    from qarma.core.inspection.samples import Sample, sample_files

    if write and os.path.lexists(_SETTINGS_FILE):
        raise settings_file.refuse_existing(_SETTINGS_FILE)
    options, kafka = settings.get(Options).data, settings.get(RegistryOptions)
    if not (files or kafka.broker):
        raise InputError("name the FILES to inspect, or the --broker whose events topic to sample")
    test = proposals.list_given(settings, SplitOptions) if files else {}
    with progress_bar("inspecting") as progress:
        if files:
            sample: Sample = sample_files(files, settings.get(FileOptions))
        else:
            from qarma.stream.intake.topic_sample import TopicSample  # files need no Kafka client

            sample = TopicSample(kafka)
        proposal = propose(sample, options, notify, progress, chooses_test=bool(files and not test))
    given = proposals.list_given(settings, FileOptions if files else RegistryOptions, Options)
    given |= test if proposal.has_target else {}
    own = [Choice(given, "You gave this, by a flag, a variable or a settings file.")]
    choices = own * bool(given) + proposal.choices
    command = "serve" if not files else "backtest" if proposal.has_target else "mine"
    click.echo("\n".join(proposals.describe_sources(proposal.sources)))
    if proposal.failures:
        click.echo(f"{proposal.failures}\n")
    click.echo(f"Start from:\n  {proposals.write_command([command, *files], choices)}")
    if choices:
        click.echo("\nWhy:\n" + "\n".join(proposals.list_reasons(choices)))
    if write:
        settings_file.write_settings(_SETTINGS_FILE, choices, proposal.renamed)
        click.echo(f"\nWrote {_SETTINGS_FILE}. Next: run the command, which now needs no flags.")
        click.echo(" ".join(["  qarma", command, *spell_files(files)]))
