"""From files to histories and rules, as several commands need."""

from collections.abc import Sequence
from itertools import chain

from qarma.cli.settings import Settings
from qarma.cli.terminal import notify, progress_bar, reading_bar
from qarma.core.api.loading import require_learnable
from qarma.core.base.cache import Cache
from qarma.core.files.options import FileOptions, LabelOptions
from qarma.core.files.reader import read_labels
from qarma.core.histories.derived.listing import list_items
from qarma.core.histories.loading import read_histories
from qarma.core.histories.options import DataOptions
from qarma.core.histories.pieces.chunked import ChunkedHistories
from qarma.core.histories.pieces.reading import read_sources
from qarma.core.histories.table import Histories
from qarma.core.learning import Mined, mine
from qarma.core.options import Options


def load_histories(settings: Settings, *groups: Sequence[str]) -> list[Histories]:
    """Read each group of files into histories of its own."""
    files, options = settings.get(FileOptions), settings.get(DataOptions)
    with reading_bar(chain(*groups)):
        return read_histories(groups, files, options, notify)


def load_sources(
    settings: Settings, cache: Cache, *groups: Sequence[str]
) -> Sequence[Histories | ChunkedHistories]:
    """The same for learning, which can leave large files in pieces in the cache."""
    files, options = settings.get(FileOptions), settings.get(DataOptions)
    with reading_bar(chain(*groups)) as progress:
        return read_sources(groups, files, options, notify, cache, progress)


def load_labels(settings: Settings) -> dict[str, str]:
    return read_labels(settings.get(LabelOptions).labels, notify)


def mine_aloud(data: Histories | ChunkedHistories, options: Options) -> Mined:
    """Mine with a progress bar, and print the notices as well as returning them."""
    require_learnable(data, options)
    with progress_bar("mining") as progress:
        mined = mine(data, options, progress)
    for item in list_items(options, mined.derivation):
        if item.found:
            notify(f"derived {item.name}: {item.meaning}")
    for notice in [*mined.notices, *mined.advice]:
        notify(notice)
    return mined
