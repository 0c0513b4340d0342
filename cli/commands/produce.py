import shlex

import click

from qarma.cli.flags import files_argument
from qarma.cli.settings import Settings, with_settings
from qarma.cli.terminal import notify, progress_bar, reading_bar
from qarma.core.files.options import FileOptions
from qarma.core.options import Options
from qarma.stream.kafka.options import RegistryOptions


@click.command()
@files_argument
@with_settings(RegistryOptions, FileOptions, Options)
def produce(settings: Settings, files: tuple[str, ...]) -> None:
    """Send the rows of files to the service, through Kafka.

    Each row is sent as it is, and the service reads it by its own settings. Here --entity only
    sets the key of each message, and --time merges several files in order. A file named - is
    standard input.

    \b
    Example:
      qarma generate maintenance --normal 5000 --output past.jsonl
      qarma produce past.jsonl
    """
    from qarma.cli.records import add_failures, prepare_tables, records
    from qarma.core.events.recognition.findings import spell
    from qarma.core.inspection.samples import FileSample
    from qarma.core.inspection.wrapping import settle_shape
    from qarma.stream.kafka import user_clients

    kafka, given = settings.get(RegistryOptions), settings.get(Options).data
    with reading_bar(files):
        # The shape matters here too: the texts among a long form's values are no mistakes.
        shape = settle_shape(FileSample(files, settings.get(FileOptions)), given, for_sending=True)
        for notice in shape.notices:
            notify(notice)
        if findings := [each for each in shape.findings if "for_file" not in each.options]:
            needed = [word for finding in findings for word in spell(finding.options)]
            found = findings[0].what
            notify(f"found {found}; the service reads that with {shlex.join(needed)}")
        tables = prepare_tables(shape.wrapped, shape.options, notify)
        keyed = records(tables, shape.options)
        if given.fails_at_end:
            keyed = add_failures(list(keyed), shape.options, given.target[0])
    total = sum(table.length for table in tables)
    with progress_bar("sending") as progress:
        sent = user_clients.produce(kafka, keyed, lambda done: progress(done / total))
    notify(f"sent {sent:,} events to {kafka.topic('events')}")
