"""Slots: the numbers that derived items read from one history, each as a dense column."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain
from typing import Literal

import numpy as np

from qarma.core.base.arrays import Floats
from qarma.core.events.mapped import VALUE, Column
from qarma.core.events.values import fold, fold_cached
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.outcomes import find_holding_any, has_evidence, is_evidence
from qarma.core.histories.table import Histories
from qarma.core.histories.targets import Target

Side = Literal["middle", "low", "high"]


@dataclass(frozen=True)
class Reading:
    """A field's number; infinity where it has a text instead, which ends a held number."""

    field: str
    side: Side = "middle"  # of a history that has several


@dataclass(frozen=True)
class Text:
    """1 where a field has this text, and 0 where it has only something else."""

    item: str


@dataclass(frozen=True)
class Label:
    """Which of the texts a field has; -1 for another, or for several."""

    field: str
    texts: tuple[str, ...]


@dataclass(frozen=True)
class Occurrence:
    """1 where the history meets the condition."""

    condition: Target


@dataclass(frozen=True)
class Role:
    """1 where the history holds more than targets, and 2 more if it ends its entity's run."""


Slot = Reading | Text | Label | Occurrence | Role
EVIDENCE, ENDING = 1, 2


def name_field(column: Column) -> str:
    """The field that a column comes from, as a user would name it."""
    if column.attr is None:
        return column.item.partition("=")[0]
    return column.item if column.attr == VALUE else f"{column.item}.{column.attr}"


class FieldIndex:
    """Finds a field's columns, however its name is spelt."""

    def __init__(self, columns: Iterable[Column]) -> None:
        self.fields: dict[str, list[Column]] = {}
        for column in sorted(columns, key=name_field):
            self.fields.setdefault(fold_cached(name_field(column)), []).append(column)

    def find_columns(self, field: str) -> list[Column]:
        """Those with the field's own spelling come last."""
        return sorted(self.fields.get(fold_cached(field), []), key=lambda c: name_field(c) == field)

    def list_names(self) -> list[str]:
        return [name_field(columns[0]) for columns in self.fields.values()]


class SlotReader(FieldIndex):
    """Reads slots. A field's own spelling comes first, and others stand in where it is absent."""

    def __init__(self, histories: Histories, options: HistoryOptions) -> None:
        super().__init__(chain.from_iterable(histories.items.values()))
        self._histories, self._options = histories, options

    def list_texts(self) -> list[str]:
        """The text items that a rule may use, the commonest first."""
        histories = self._histories
        texts = [c for own in self.fields.values() for c in own if "=" in c.item and not c.attr]
        texts.sort(key=lambda column: (-len(histories.column(column).rows), column.item))
        return [column.item for column in texts if is_evidence(column, self._options)]

    def read(self, slot: Slot) -> Floats:
        """A number for each history; NaN where it says nothing."""
        values = np.full(len(self._histories), np.nan)
        match slot:
            case Reading():
                self._fill_reading(values, slot)
            case Text():
                self._fill_text(values, slot)
            case Label():
                self._fill_label(values, slot)
            case Occurrence():
                self._fill_occurrence(values, slot.condition)
            case Role():
                self._fill_role(values)
        return values

    def _fill_reading(self, values: Floats, slot: Reading) -> None:
        for column in sorted(self.find_columns(slot.field), key=lambda c: c.attr is not None):
            rows, low, high = self._histories.column(column)
            if column.attr is None:
                values[rows] = np.inf
            elif slot.side == "middle":
                values[rows] = np.where(low == high, low, low / 2 + high / 2)
            else:
                values[rows] = low if slot.side == "low" else high

    def _fill_text(self, values: Floats, slot: Text) -> None:
        for column in self.find_columns(slot.item.partition("=")[0]):
            values[self._histories.column(column).rows] = 0
        values[self._histories.column(Column(slot.item)).rows] = 1

    def _fill_label(self, values: Floats, slot: Label) -> None:
        numbers = {text: number for number, text in enumerate(slot.texts)}
        for column in self.find_columns(slot.field):
            rows = self._histories.column(column).rows
            number = -1 if column.attr else numbers.get(column.item.partition("=")[2], -1)
            values[rows] = np.where(np.isnan(values[rows]), number, -1)

    def _fill_occurrence(self, values: Floats, condition: Target) -> None:
        field, is_text, text = condition.item.partition("=")
        for column in self.find_columns(field):
            rows, low, high = self._histories.column(column)
            if is_text:
                values[rows[: len(rows) * (fold(column.item.partition("=")[2]) == fold(text))]] = 1
            elif condition.op == "=" and not column.attr:  # the field may be a category
                values[rows[: len(rows) * (fold(column.item) == fold(str(condition)))]] = 1
            elif column.attr or condition.op is None:
                values[rows[condition.met(column, low, high)]] = 1

    def _fill_role(self, values: Floats) -> None:
        histories, options = self._histories, self._options
        ends = find_holding_any(histories, options)
        for repair in options.reset_on:
            ends |= self.read(Occurrence(repair)) == 1
        values[:] = EVIDENCE * has_evidence(histories, options) + ENDING * ends
