"""Reads numbers as spreadsheets write them: with decimal commas, and with grouped thousands."""

import polars as pl

# Only this mark can be the decimal one in such a number: 1,5 or 1.234,5 or 1.234.567.
_PROVES = {
    mark: rf"^[-+]?(\d*{decimal}(\d{{1,2}}|\d{{4,}})|(0|\d{{4,}})?{decimal}\d{{3}}"
    rf"|\d*{decimal}\d+[eE][-+]?\d+"
    rf"|\d{{1,3}}(({other}|[ '])\d{{3}})+{decimal}\d+|\d{{1,3}}({other}\d{{3}}){{2,}})$"
    for mark, decimal, other in (("point", r"\.", ","), ("comma", ",", r"\."))
}
_EITHER = {"point": r"^[-+]?[1-9]\d{0,2}\.\d{3}$", "comma": r"^[-+]?[1-9]\d{0,2},\d{3}$"}
_LOOKALIKES = {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"}


def tidied(cells: pl.Series) -> pl.Series:
    """Plain signs and spaces; and the minus in front, where accountants write (5) or 5-."""
    plain = cells.str.replace_many(list(_LOOKALIKES), list(_LOOKALIKES.values()))
    plain = plain.str.replace(r"^([-+]) +", "${1}")  # a logger may keep the sign in its own place
    return plain.str.replace(r"^(?:\(([\d., ']+)\)|([\d., ']+)-)$", "-${1}${2}")


def proven_marks(cells: pl.Series) -> set[str]:
    """The decimal marks that some of the cells leave no doubt about."""
    return {mark for mark, pattern in _PROVES.items() if cells.str.contains(pattern).any()}


def doubtful(cells: pl.Series, mark: str) -> pl.Series:
    """Flag the cells such as 1,234, in which `mark` may be decimal or group thousands."""
    return cells.str.contains(_EITHER[mark]).fill_null(False)


def parsed(cells: pl.Series, mark: str) -> pl.Series:
    """Null where a cell is no number with this decimal mark."""
    decimal, other = (r"\.", ",") if mark == "point" else (",", r"\.")
    grouped = cells.str.contains(
        rf"^[-+]?[1-9]\d{{0,2}}([{other} ']\d{{2,3}})*[{other} ']\d{{3}}({decimal}\d*)?$"
    )
    plain = cells.zip_with(~grouped.fill_null(False), cells.str.replace_all(rf"[{other} ']", ""))
    if mark == "comma":
        plain = plain.str.replace_many([".", ","], ["?", "."])
    return plain.cast(pl.Float64, strict=False)
