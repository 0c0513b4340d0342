import click

from qarma.cli.settings import Settings, with_settings
from qarma.cli.terminal import notify, progress_bar
from qarma.core.files.options import FileOptions
from qarma.core.options import Options
from qarma.stream.settings import KafkaOptions


@click.command()
@click.argument("files", nargs=-1, required=True)
@with_settings(KafkaOptions, FileOptions, Options)
def produce(settings: Settings, files: tuple[str, ...]) -> None:
    """Send the rows of files to Kafka, as they are; - is standard input.

    The service maps them. Here --entity only keys the messages, and --time merges several files.
    """
    from qarma.cli.records import records
    from qarma.core.events.fields import Roles
    from qarma.core.events.tables import check_fields
    from qarma.core.files.reader import read_tables
    from qarma.stream.kafka import user_clients

    kafka, options = settings.get(KafkaOptions), settings.get(Options)
    tables = read_tables(files, settings.get(FileOptions), options, notify)
    try:
        check_fields([name for table in tables for name in table.fields()], Roles(options))
    except ValueError as error:  # the options may be the service's, meant for other files too
        notify(str(error))
    total = sum(table.length for table in tables)
    with progress_bar("sending") as progress:
        sent = user_clients.produce(
            kafka, records(tables, options), lambda done: progress(done / total)
        )
    notify(f"sent {sent:,} events to {kafka.topic('events')}")
