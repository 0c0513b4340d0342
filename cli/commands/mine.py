import sys
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import click

from qarma.cli.flags import count_option, files_argument, format_option
from qarma.cli.settings import Settings, with_settings
from qarma.cli.terminal import RULES_HEADER, destination, notify, rule_lines
from qarma.core.files.options import FileOptions, LabelOptions
from qarma.core.options import Options

if TYPE_CHECKING:
    from qarma.core.histories.pieces.chunked import ChunkedHistories
    from qarma.core.histories.table import Histories
    from qarma.core.rules.arrays import RuleArrays

_ON_A_TERMINAL = 30  # rules: about a screenful


@click.command()
@files_argument
@with_settings(Options, FileOptions, LabelOptions)
@format_option(
    "table|jsonl|csv", "How to write the rules. [default: what --output ends in, or table]"
)
@click.option("--output", metavar="FILE", help="Write the rules to this file.")
@count_option("--limit", "List only the N most confident rules.")
@click.option(
    "--save",
    metavar="FILE",
    help="Also save the rules, for `qarma estimate`, `qarma recommend` and Python.",
)
@click.option(
    "--coverage", is_flag=True, help="Report the share of histories that the rules cover."
)
def mine(
    settings: Settings,
    files: tuple[str, ...],
    form: str | None,
    output: str | None,
    limit: int | None,
    save: str | None,
    coverage: bool,
) -> None:
    """List all the rules that hold in files.

    With --target, it lists only the rules that predict the target. To get the few rules that are
    worth an alert, use `qarma backtest`. A file named - is standard input.

    \b
    Example:
      qarma generate maintenance --normal 5000 --output past.jsonl
      qarma mine past.jsonl --target 'class>=10' --limit 10
    """
    from qarma.cli import loading
    from qarma.core.base.cache import scratch_cache

    options, labels = settings.get(Options), loading.load_labels(settings)
    suffix = Path(output or "").suffix.lower()
    form = form or {".jsonl": "jsonl", ".csv": "csv"}.get(suffix, "table")
    with destination(output) as out, scratch_cache() as cache:
        (histories,) = loading.load_sources(settings, cache, files)
        rules = _find_rules(histories, options, coverage, save)
        if limit is None and form == "table" and not output and sys.stdout.isatty():
            limit = _ON_A_TERMINAL
            if len(rules) > limit:
                notify(f"showing the {limit} most confident; see more with --limit or --output")
        _write_rules(out, rules, labels, form, limit)


def _find_rules(
    histories: "Histories | ChunkedHistories", options: Options, coverage: bool, save: str | None
) -> "RuleArrays":
    from qarma.cli.loading import mine_aloud
    from qarma.core.api.rule_sets import RuleSet
    from qarma.core.histories.pieces.chunked import ChunkedHistories

    rules, derivation, notices, _ = mine_aloud(histories, options)
    rule_set = RuleSet(rules, options.data, notices, derivation)
    covered = ""
    if coverage:
        whole = histories.load() if isinstance(histories, ChunkedHistories) else histories
        covered = f", which cover {rule_set.coverage(whole):.2%}"
    advice = "" if len(rules) else "; try a lower --support or --confidence"
    notify(f"{len(rules):,} rules from {len(histories):,} histories{covered}{advice}")
    if save:
        rule_set.save(save)
    return rules


def _write_rules(
    out: BinaryIO, rules: "RuleArrays", labels: dict[str, str], form: str, limit: int | None
) -> None:
    import numpy as np

    from qarma.core.rules.rendering import CSV_HEADER, Renderer

    if limit is not None or form == "table":
        rules = rules.take(np.lexsort((-rules.count, -rules.measure("confidence")))[:limit])
    renderer = Renderer(rules, labels)
    if form == "table":
        out.write(RULES_HEADER.encode())
        out.writelines(rule_lines(chunk).encode() for chunk in renderer.object_chunks())
    elif form == "csv":
        out.write(CSV_HEADER)
        out.writelines(renderer.csv_lines())
    else:
        out.writelines(renderer.json_lines())
