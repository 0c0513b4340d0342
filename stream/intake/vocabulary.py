"""Keeps a free-text or id field from making items without end."""

from collections import Counter
from collections.abc import Iterable

from qarma.core.base.errors import InputError
from qarma.core.events.mapped import Column
from qarma.core.events.values import brief
from qarma.stream.logs import log

_SUSPICIOUS = 1000  # distinct texts in one field


class Vocabulary:
    """The columns seen so far: an item counts once for each of its attributes."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._known: set[Column] = set()
        self._texts: Counter[str] = Counter()
        self.notices: list[str] = []

    def admit(self, columns: list[Column]) -> None:
        new = [column for column in columns if column not in self._known]
        if new and len(self._known) + len(new) > self._limit:
            culprits = [
                f"drop the field {brief(f)} with --ignore, or "
                for f, _ in self._texts.most_common(1)
            ]
            raise InputError(
                f"the new item {brief(new[0].item)} would pass the limit of {self._limit:,} "
                f"distinct items; {''.join(culprits)}raise --max-distinct-items"
            )
        self.learn(new)

    def learn(self, columns: Iterable[Column]) -> None:
        for column in columns:
            if not column.item or column in self._known:
                continue
            self._known.add(column)
            field, is_text, _ = column.item.partition("=")
            if is_text and column.attr is None:
                self._texts[field] += 1
                if self._texts[field] == _SUSPICIOUS:
                    self.notices.append(
                        f"the field {brief(field)} has had {_SUSPICIOUS:,} different texts, and "
                        "each is an item; if it is an id or free text, drop it with --ignore"
                    )
                    log.warning("%s", self.notices[-1])
