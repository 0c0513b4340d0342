from typing import Any

import click
import msgspec

from qarma.cli.flags import Command, count_option, files_argument, format_option
from qarma.cli.settings import Settings, with_settings
from qarma.cli.terminal import destination, table
from qarma.core.base.errors import InputError
from qarma.core.events.values import as_name
from qarma.core.files.options import FileOptions, LabelOptions
from qarma.core.options import Options


def _add_shared_options(command: Command) -> Command:
    for decorate in (
        format_option("table|jsonl", "Print a table, or JSON lines.", default="table"),
        click.option(
            "--rules",
            "saved",
            metavar="FILE",
            help="Use the rules that `qarma mine --save` wrote, instead of mining FILES.",
        ),
        click.option(
            "--for",
            "name",
            metavar="ENTITY",
            required=True,
            help="The customer, or other entity, to answer for.",
        ),
        with_settings(Options, FileOptions, LabelOptions),
        files_argument,
    ):
        command = decorate(command)
    return command


@click.command()
@_add_shared_options
@click.option(
    "--of",
    "items",
    metavar="ITEM",
    multiple=True,
    required=True,
    help="The item to estimate. May be repeated.",
)
def estimate(settings: Settings, items: tuple[str, ...], **shared: Any) -> None:
    """Estimate the least that a customer would pay for an item.

    It works for ratings too. FILES hold the purchases, with those of the customer.

    \b
    Example:
      qarma generate market --users 300 --items 100 --output market.csv
      qarma estimate market.csv --for user-1 --of item-2
    """
    _print_estimates(settings, items, 0, **shared)


@click.command()
@_add_shared_options
@count_option("--top", "How many items to list.", default=10)
@click.option(
    "--candidate",
    "items",
    metavar="ITEM",
    multiple=True,
    help="Rank only these items, such as another recommender's. May be repeated.",
)
def recommend(settings: Settings, top: int, items: tuple[str, ...], **shared: Any) -> None:
    """Recommend items that a customer does not have yet.

    FILES hold the purchases or ratings, with those of the customer.

    \b
    Example:
      qarma generate market --users 300 --items 100 --output market.csv
      qarma recommend market.csv --for user-1 --top 5
    """
    _print_estimates(settings, items, top, **shared)


def _print_estimates(
    settings: Settings,
    items: tuple[str, ...],
    top: int,
    files: tuple[str, ...],
    name: str,
    saved: str | None,
    form: str,
) -> None:
    from qarma.cli import loading
    from qarma.core.api.rule_sets import read_saved
    from qarma.core.histories.derived.constants import Derivation
    from qarma.core.histories.derived.deriving import derive_everything
    from qarma.core.rules.estimates import Estimator, rank, render_estimates, reranked

    rules, derivation = None, Derivation()
    if saved:
        try:
            rules, mined_with, _, derivation = read_saved(saved)
        except OSError as error:
            raise InputError(f"cannot read {saved}: {error.strerror}") from None
        settings = Settings(mined_with.as_text() | settings.given)
    options, labels = settings.get(Options), loading.load_labels(settings)
    (histories,) = loading.load_histories(settings, files)
    own = histories.of_entity(name)
    if rules is None:
        rules, derivation, *_ = loading.mine_aloud(histories, options)
    estimator = Estimator(rules)
    entity_histories = derive_everything(own, options, derivation).histories
    names = [as_name(item) or item for item in items]
    if items:
        ranked = reranked(estimator, entity_histories, names)
    else:
        ranked = rank(estimator, entity_histories, top)
    found = render_estimates(estimator, ranked, labels)
    with destination(None) as out:
        if form == "jsonl":
            out.writelines(msgspec.json.encode(answer) + b"\n" for answer in found)
            return
        rows = [
            [e.item if e.label is None else e.label, "" if e.value is None else e.value, e.reason]
            for e in found
        ]
        out.write(table(["item", "at least", "reason"], rows, left=3).encode())
