"""From files to histories and rules, as several commands need."""

from collections.abc import Sequence

import numpy as np

from qarma.cli.settings import Settings
from qarma.cli.terminal import notify, progress_bar
from qarma.core.base.errors import InputError
from qarma.core.events.tables import map_tables
from qarma.core.files.options import FileOptions, LabelOptions
from qarma.core.files.reader import read_labels, read_tables
from qarma.core.histories.grouping import group
from qarma.core.histories.outcomes import why_not_rare, why_unseen
from qarma.core.histories.table import Histories
from qarma.core.mining.miner import Mined, mine_histories
from qarma.core.options import Options

_SUSPICIOUS_TEXTS = 1000


def load(settings: Settings, options: Options, *groups: Sequence[str]) -> list[Histories]:
    """Read each group of files into histories of its own."""
    paths = [path for own in groups for path in own]
    tables = read_tables(paths, settings.get(FileOptions), options, notify)
    events = map_tables(tables, options, notify)
    fields, counts = np.unique(
        [c.item.partition("=")[0] for c in events.columns if "=" in c.item], return_counts=True
    )
    for field, count in zip(fields.tolist(), counts.tolist(), strict=True):
        if count >= _SUSPICIOUS_TEXTS:
            notify(
                f"{field!r} has {count:,} different texts; if it is an id, drop it with --ignore"
            )
    if len(groups) == 1:
        return [group(events, options)]
    ends = np.cumsum([table.length for table in tables])[
        np.cumsum([len(own) for own in groups]) - 1
    ]
    own_group = np.searchsorted(ends, events.position, side="right")
    return [group(events.take(own_group == number), options) for number in range(len(groups))]


def labels(settings: Settings) -> dict[str, str]:
    return read_labels(settings.get(LabelOptions).labels, notify)


def require_targets(histories: Histories, options: Options, where: str = "") -> None:
    """In a stream a target may yet come; in a file, its absence is a mistake."""
    for target in options.target:
        if unseen := why_unseen(histories, target, options):
            raise InputError(where + unseen)


def mined(histories: Histories, options: Options) -> Mined:
    require_targets(histories, options)
    with progress_bar("mining") as progress:
        result = mine_histories(histories, options, progress)
    common = [why_not_rare(histories, target, options) for target in options.target]
    for notice in filter(None, [*result.notices, *common]):
        notify(notice)
    return result
