from dataclasses import asdict

import click
import orjson

from qarma.cli.flags import files_argument, format_option
from qarma.cli.settings import Settings, with_settings
from qarma.cli.split_options import SplitOptions
from qarma.cli.terminal import destination, notify, progress_bar
from qarma.core.base.errors import InputError
from qarma.core.files.options import FileOptions, LabelOptions
from qarma.core.options import Options


@click.command()
@files_argument
@with_settings(Options, FileOptions, LabelOptions, SplitOptions)
@click.option(
    "--test",
    metavar="FILE",
    multiple=True,
    help="Learn on all of FILES, and test on this file. May be repeated.",
)
@format_option("table|json", "Print the result as text, or as JSON.", default="table")
@click.option("--output", metavar="FILE", help="Write the result to this file instead.")
@click.option("--report", metavar="FILE", help="Also write the result as a web page, with charts.")
@click.option("--alerts", metavar="FILE", help="Also write the test's alerts, as JSON Lines.")
@click.option(
    "--risks", metavar="FILE", help="Also write each history's risk and time left, as CSV."
)
@click.option("--save", metavar="FILE", help="Save the alert rules, for `qarma serve --rules`.")
def backtest(
    settings: Settings,
    files: tuple[str, ...],
    test: tuple[str, ...],
    form: str,
    output: str | None,
    report: str | None,
    alerts: str | None,
    risks: str | None,
    save: str | None,
) -> None:
    """Test how well alerts would have worked on your past data.

    It learns alert rules on a part of FILES, and counts the failures that they catch in the rest.
    With --unusual it needs no failures, and reports the readings that depart from normal.
    To find the right flags for your files, run `qarma inspect FILES` first.

    \b
    Example:
      qarma generate maintenance --normal 5000 --output past.jsonl
      qarma backtest past.jsonl --target 'class>=10' --report report.html
    """
    from qarma.cli import loading, reports
    from qarma.cli.next_steps import Invocation, list_next_steps
    from qarma.core.api.backtesting import Holdout, check_backtest, make_result, run_backtest
    from qarma.core.api.loading import describe_join
    from qarma.core.base.cache import scratch_cache
    from qarma.core.reports.backtest_page import as_html
    from qarma.core.reports.planning import tell_of_no_risks
    from qarma.core.reports.risk_files import list_risk_lines

    options, labels = settings.get(Options), loading.load_labels(settings)
    holdout = Holdout(bool(test), **asdict(settings.get(SplitOptions)))
    if save == "-":
        raise InputError("--save needs the name of a file")
    check_backtest(options, holdout)
    if risks and not options.target:
        raise InputError("--risks needs a --target: unusual alerts claim no chance of a failure")
    # The report reads the histories of its examples from here.
    cache = click.get_current_context().with_resource(scratch_cache())
    sources = loading.load_sources(settings, cache, *filter(None, [files, test]))
    if len(files) > 1 and options.target:
        notify(describe_join(sources[0], options.data))
    with progress_bar("learning") as progress:
        run = run_backtest(sources, options, holdout, progress, labels)
    del sources
    result = make_result(run, options)
    for notice in result.notices:
        notify(notice)

    if report:
        with progress_bar("drawing the report"):
            page = as_html(run, options, [*files, *test])
        with destination(report) as out:
            out.write(page.encode())
    if alerts:
        with destination(alerts) as out:
            out.writelines(orjson.dumps(alert) + b"\n" for alert in result.alerts)
    if risks:
        with destination(risks) as out:
            out.writelines(list_risk_lines(run))
        for target in (own for own in run.targets if not (own.unusual or own.risk)):
            notify(tell_of_no_risks(target))
    with destination(output) as out:
        if form == "json":
            out.write(orjson.dumps(result.to_json()) + b"\n")
        else:
            steps = list_next_steps(run, Invocation(settings, files, test, save))
            out.write(reports.as_text(run, steps).encode())
    if save:
        if not result.alert_set:
            raise InputError(f"there is no alert rule to save, so {save} was not written")
        result.alert_set.save(save)
