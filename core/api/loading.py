"""Loads what a program gives to learn from, and refuses what nothing can be learned from."""

from collections.abc import Sequence
from typing import Any

from qarma.core.base.cache import Cache
from qarma.core.base.errors import InputError
from qarma.core.distributed.coordinator import open_coordinator
from qarma.core.files.options import FileOptions
from qarma.core.histories.derived.checks import require_derivable
from qarma.core.histories.joins import check_join
from qarma.core.histories.loading import Notify, find_paths, make_histories
from qarma.core.histories.options import DataOptions
from qarma.core.histories.outcomes import Labelled, why_unseen
from qarma.core.histories.pieces.chunked import ChunkedHistories
from qarma.core.histories.screening.screen import screen
from qarma.core.histories.table import Histories
from qarma.core.options import Options


def load_data(
    given: list[Any],
    options: Options,
    columns: Sequence[str] | None,
    notify: Notify,
    files: FileOptions,
    cache: Cache,
) -> Sequence[Histories | ChunkedHistories]:
    if all(groups := list(map(find_paths, given))):
        from qarma.core.histories.pieces.reading import read_sources  # polars is slow to import

        # Files are read together, as the command reads them, so that they spell their fields alike.
        return read_sources(groups, files.with_columns(columns), options.data, notify, cache)
    refuse_file_options(files)
    return [make_histories(data, options.data, columns, notify) for data in given]


def refuse_file_options(files: FileOptions) -> None:
    for name in sorted(name for name, value in vars(files).items() if value not in (None, ())):
        raise InputError(f"the option {name!r} is for files, and this data is not the path of one")


def describe_join(data: Histories | ChunkedHistories, options: DataOptions) -> str:
    groups = [data] if isinstance(data, Histories) else data.group_by_entity(data.count_groups())
    loaded = (own if isinstance(own, Histories) else own.load() for own in groups if len(own))
    if (
        options.horizon
        and options.target
        and isinstance(data, Histories)
        and len(data.keys.entities) == len(data)
    ):
        return (
            "no field names the machines, so no failure can follow its readings; name one with "
            "--entity, or pass --entity file:all if the files are all of one machine"
        )
    return str(check_join(Labelled(screen(own, options), options) for own in loaded))


def require_learnable(
    data: Histories | ChunkedHistories,
    options: Options,
    where: str = "",
    test: Histories | ChunkedHistories | None = None,
) -> None:
    """In a stream a target or a field may yet come; in a file, its absence is a mistake.

    What is unusual needs no failure to learn from, so then those of the `test` are enough.
    """
    histories = outline_chunked(data, options)
    for target in options.target:
        if unseen := why_unseen(histories, target, options):
            if (
                test
                and options.unusual
                and not why_unseen(outline_chunked(test, options), target, options)
            ):
                continue
            raise InputError(where + unseen)
    require_derivable(histories, options)


def outline_chunked(data: Histories | ChunkedHistories, options: Options) -> Histories:
    if isinstance(data, Histories):
        return data
    with open_coordinator(data, options.data, options.threads) as coordinator:
        return coordinator.measure().outline
