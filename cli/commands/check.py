from contextlib import closing
from pathlib import Path

import click

from qarma.cli.settings import Settings, with_settings
from qarma.cli.terminal import notify, progress_bar
from qarma.core.base.errors import InputError, QarmaError
from qarma.stream.settings import FolderOptions


@click.command()
@with_settings(FolderOptions)
@click.option("--rebuild", is_flag=True, help="Mend what is wrong.")
def check(settings: Settings, rebuild: bool) -> None:
    """Check a stopped worker's data folder for damage.

    It compares the folder's indexes, the bitmaps, with the histories that they were made from.

    \b
    Example:
      qarma check --data-dir qarma-data
    """
    from qarma.state.check import check_store
    from qarma.state.database import Database

    folder = Path(settings.get(FolderOptions).data_dir)
    if not (folder / "store" / "CURRENT").is_file():
        raise InputError(f"{folder} is not a qarma data folder; name one with --data-dir")
    with closing(Database(folder)) as database, progress_bar("checking"):
        report = check_store(database, rebuild)
    for finding in report.findings:
        notify(finding)
    if report.findings and not rebuild:
        raise QarmaError(f"{folder} is damaged; mend it with qarma check --rebuild")
    state = "mended" if report.findings else "the bitmaps match"
    click.echo(f"{report.histories:,} histories in {report.shards} shard(s): {state}")
