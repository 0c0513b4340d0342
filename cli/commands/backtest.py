from dataclasses import asdict
from functools import partial

import click
import orjson

from qarma.cli.settings import Settings, with_settings
from qarma.cli.split_options import SplitOptions
from qarma.cli.terminal import destination, notify, progress_bar
from qarma.core.base.errors import InputError
from qarma.core.files.options import FileOptions, LabelOptions
from qarma.core.options import Options


@click.command()
@click.argument("files", nargs=-1, required=True)
@with_settings(Options, FileOptions, LabelOptions, SplitOptions)
@click.option("--test", metavar="FILE", multiple=True, help="Test on this, and train on FILES.")
@click.option("--format", "form", type=click.Choice(["table", "json"]), default="table")
@click.option("--output", metavar="FILE", help="Write the result here.")
@click.option("--report", metavar="FILE", help="Also write one self-contained HTML page.")
@click.option("--alerts", metavar="FILE", help="Also write the test's alerts, as JSON Lines.")
@click.option("--save", metavar="FILE", help="Also write the alert set, for qarma serve --rules.")
def backtest(
    settings: Settings,
    files: tuple[str, ...],
    test: tuple[str, ...],
    form: str,
    output: str | None,
    report: str | None,
    alerts: str | None,
    save: str | None,
) -> None:
    """Learn alerts on some histories, and score them on others."""
    from qarma.cli import loading, reports
    from qarma.core.api.backtesting import Holdout, make_result, run_backtest
    from qarma.core.base.cache import scratch_cache

    options, labels = settings.get(Options), loading.load_labels(settings)
    holdout = Holdout(bool(test), **asdict(settings.get(SplitOptions)))
    if save == "-":
        raise InputError("--save needs the name of a file")
    # The report reads the histories of its examples from here.
    cache = click.get_current_context().with_resource(scratch_cache())
    load = partial(loading.load_sources, settings, cache, *filter(None, [files, test]))
    with progress_bar("learning") as progress:
        run = run_backtest(load, options, holdout, progress, labels)
    result = make_result(run, options)
    for notice in result.notices:
        notify(notice)

    if report:
        with destination(report) as out:
            out.write(reports.as_html(run, options, [*files, *test]).encode())
    if alerts:
        with destination(alerts) as out:
            out.writelines(orjson.dumps(alert) + b"\n" for alert in result.alerts)
    with destination(output) as out:
        if form == "json":
            out.write(orjson.dumps(result.to_json()) + b"\n")
        else:
            out.write(reports.as_text(run).encode())
    if save:
        if not result.alert_set:
            raise InputError(f"there is no alert rule to save, so {save} was not written")
        result.alert_set.save(save)
