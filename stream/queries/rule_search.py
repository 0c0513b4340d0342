"""Finds rules by their exact text, or by the words in which the pages show them."""

from collections.abc import Iterable, Mapping
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from qarma.core.base.arrays import Flags, Words
from qarma.core.events.values import tidy
from qarma.core.rules.arrays import RuleArrays
from qarma.core.rules.conditions import Condition
from qarma.core.rules.rendered import RenderedCondition
from qarma.core.rules.rendering import labelled
from qarma.core.rules.wording import in_words

_JOINTS = ("when", "and", "then", "->")  # these stand between the conditions
_WORDS_AT_ONCE = 64  # each takes one bit
_REMEMBERED = 8  # an open page repeats its search at each refresh


class _Spelling(NamedTuple):
    text: str
    words: str  # each after a space

    def has(self, word: str) -> bool:
        """Words count from their start, or a search for `east` would find every `at least`."""
        return word in self.text or f" {word}" in self.words


class RuleSearch:
    """Looks at each distinct condition once, and passes over the rules once for all words."""

    def __init__(self, rules: RuleArrays, labels: Mapping[str, str], horizon: object) -> None:
        self._rules, self._labels = rules, labels
        self._ending = f" within {horizon}" if horizon else ""
        self.find = lru_cache(_REMEMBERED)(self._find)

    def _find(self, search: str) -> Flags:
        """The rules that have all of its words, in any case."""
        words = [word.rstrip(",") or word for word in tidy(search).casefold().split()]
        words = list(dict.fromkeys([word for word in words if word not in _JOINTS] or words))
        rules, found = self._rules, np.ones(len(self._rules), np.bool_)
        for first in range(0, len(words), _WORDS_AT_ONCE):
            if not found.any():
                break
            some = words[first : first + _WORDS_AT_ONCE]
            in_terms = _mark(self._ifs, some)[rules.terms]
            had = np.bitwise_or.reduceat(in_terms, rules.starts[:-1])
            had |= _mark(self._thens, some)[rules.consequent]
            found &= had == np.uint64(2 ** len(some) - 1)
        return found

    @cached_property
    def _ifs(self) -> list[_Spelling]:
        return self._spell(self._rules.conditions, "")

    @cached_property
    def _thens(self) -> list[_Spelling]:
        return self._spell([each.condition for each in self._rules.consequents], self._ending)

    def _spell(self, conditions: list[Condition], ending: str) -> list[_Spelling]:
        spelt = {}
        for condition in set(conditions):
            words = " ".join(in_words(RenderedCondition.of(condition, self._labels))) + ending
            text = labelled(condition, self._labels).text
            spelt[condition] = _Spelling(text.casefold(), f" {words.casefold()}")
        return [spelt[condition] for condition in conditions]


def _mark(spellings: list[_Spelling], words: Iterable[str]) -> Words:
    """For each condition, a bit for each of the words that it has."""
    bits = {word: 1 << place for place, word in enumerate(words)}
    marks = {own: sum(bit for word, bit in bits.items() if own.has(word)) for own in set(spellings)}
    return np.array([marks[own] for own in spellings], np.uint64)
