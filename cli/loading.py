"""From files to histories and rules, as several commands need.

Whatever needs numba is imported late, so that files can be read meanwhile.
"""

import gc
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from importlib import import_module
from itertools import chain
from typing import TYPE_CHECKING

from qarma.cli.settings import Settings
from qarma.cli.terminal import notify, progress_bar, reading_bar
from qarma.core.base.cache import Cache
from qarma.core.files.options import FileOptions, LabelOptions
from qarma.core.files.reader import read_labels
from qarma.core.histories.checked_events import read_events
from qarma.core.histories.options import DataOptions
from qarma.core.options import Options

if TYPE_CHECKING:
    from qarma.core.histories.pieces.chunked import ChunkedHistories
    from qarma.core.histories.table import Histories
    from qarma.core.learning import Mined

_SECONDS_TO_GET_THE_GIL = 0.0002  # polars needs it back after each of its many short calls


def load_histories(settings: Settings, *groups: Sequence[str]) -> "list[Histories]":
    """Read each group of files into histories of its own."""
    files, options = settings.get(FileOptions), settings.get(DataOptions)
    with reading_bar(chain(*groups)):
        with _importing_miner():
            by_group = read_events(groups, files, options, notify)
        from qarma.core.histories.loading import group_events

        return [group_events(events, options) for events in by_group]


@contextmanager
def _importing_miner() -> Iterator[None]:
    """On a thread, beside work that seldom holds the GIL."""
    usual = sys.getswitchinterval()
    sys.setswitchinterval(_SECONDS_TO_GET_THE_GIL)
    gc.disable()  # neither makes cycles that are worth looking for
    try:
        with ThreadPoolExecutor(1) as meanwhile:
            meanwhile.submit(_import_miner)
            yield
    finally:
        gc.freeze()
        gc.enable()
        sys.setswitchinterval(usual)


def _import_miner() -> None:
    """If it fails, so will the import that needs it."""
    from qarma.core.base.kernels import prepare_kernels

    import_module("qarma.core.api.mining")
    prepare_kernels()


def load_sources(
    settings: Settings, cache: Cache, *groups: Sequence[str]
) -> "Sequence[Histories | ChunkedHistories]":
    """The same for learning, which with a target can leave large files in pieces in the cache."""
    files, options = settings.get(FileOptions), settings.get(DataOptions)
    if not options.alert_targets:
        return load_histories(settings, *groups)
    from qarma.core.histories.pieces.reading import read_sources

    with reading_bar(chain(*groups)) as progress:
        return read_sources(groups, files, options, notify, cache, progress)


def load_labels(settings: Settings) -> dict[str, str]:
    return read_labels(settings.get(LabelOptions).labels, notify)


def mine_aloud(data: "Histories | ChunkedHistories", options: Options) -> "Mined":
    """Mine with a progress bar, and print the notices as well as returning them."""
    from qarma.core.api.loading import require_learnable
    from qarma.core.histories.derived.listing import list_items
    from qarma.core.learning import mine

    require_learnable(data, options)
    with progress_bar("mining") as progress:
        mined = mine(data, options, progress)
    for item in list_items(options, mined.derivation):
        if item.found:
            notify(f"derived {item.name}: {item.meaning}")
    for notice in [*mined.notices, *mined.advice]:
        notify(notice)
    return mined
