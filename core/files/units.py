"""Reads numbers that have their unit beside them, as a dashboard writes them."""

from typing import NamedTuple

import numpy as np
import polars as pl

from qarma.core.base.arrays import Floats

_QUANTITY = (
    r"^(?<sign>[-+]?)(?<before>[$€£]?) ?(?<amount>[-+]?\d(?:[\d.,]*\d)?)(?<gap> ?)"
    r"(?<after>(?:[%$€£°]|\p{L})[\p{L}\d/·²³^%°]{0,8})?$"
)
_PREFIXES = {"": 0, "n": -9, "µ": -6, "μ": -6, "u": -6, "m": -3, "k": 3, "K": 3, "M": 6, "G": 9}
_CELLS_SAMPLED = 200  # most columns of text show at once that they are no quantities
_LEAST_AMOUNTS = 3  # with fewer, `1 Fault` is likelier a state


class Quantities(NamedTuple):
    amounts: pl.Series  # still as they were written; null where a cell is no quantity
    units: list[str]  # the commonest first
    factors: Floats | None  # each cell's power of ten in that unit; `None` if they do not convert

    def scale(self, numbers: Floats) -> Floats:
        if self.factors is None or not self.factors.any():
            return numbers
        # By way of text, so that 1.1 kW is 1100 W and not 1100.0000000000002.
        pairs = zip(numbers.tolist(), self.factors.tolist(), strict=True)
        return np.array([float(f"{number * 10**power:.12g}") for number, power in pairs])


def split_quantities(cells: pl.Series) -> Quantities | None:
    if 2 * (head := cells.drop_nulls().head(_CELLS_SAMPLED)).str.contains(_QUANTITY).sum() <= len(
        head
    ):
        return None
    parts = cells.str.extract_groups(_QUANTITY).struct.unnest()
    unit = (parts["before"] + parts["after"].fill_null("")).replace("", None)
    amounts = parts["sign"] + parts["amount"]
    # Letters right after a whole number more often make a code, such as the room 12A.
    is_code = (parts["gap"] == "") & unit.str.contains(r"^\p{L}")
    has_fractions = parts["amount"].str.contains("[.,]").any()
    if 2 * unit.count() <= cells.count() or (is_code.any() and not has_fractions):
        return None
    counted = unit.drop_nulls().rename("unit").value_counts()
    units = counted.sort("count", "unit", descending=True)["unit"].to_list()
    if amounts.drop_nulls().n_unique() < _LEAST_AMOUNTS and not has_fractions:
        return None
    if (powers := _relate(units)) is None:
        return Quantities(amounts, units, None)
    factors = unit.replace_strict(powers, default=0, return_dtype=pl.Float64).fill_null(0)
    return Quantities(amounts, units, factors.to_numpy())


def _relate(units: list[str]) -> dict[str, int] | None:
    """Each unit's power of ten against the first, if they differ only as W and kW do."""
    shortest = min(units, key=len)
    for base in filter(None, (shortest, shortest[1:])):
        powers = {
            u: _PREFIXES.get(u.removesuffix(base)) if u.endswith(base) else None for u in units
        }
        if None not in powers.values():
            return {unit: (power or 0) - (powers[units[0]] or 0) for unit, power in powers.items()}
    return None
