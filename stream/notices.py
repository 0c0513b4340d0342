"""What the status tells an operator that is wrong, though the worker goes on."""

import logging
from collections.abc import Hashable, Iterable, Iterator

log = logging.getLogger("qarma")


class Notices:
    def __init__(self) -> None:
        self._by_subject: dict[Hashable, list[str]] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys(text for texts in self._by_subject.values() for text in texts))

    def replace(self, subject: Hashable, texts: Iterable[str] = ()) -> None:
        """Say what there is to say about a subject now. What is new is logged."""
        known, texts = set(self), list(dict.fromkeys(texts))
        for text in texts:
            if text not in known:
                log.warning("%s", text)
        self._by_subject[subject] = texts
