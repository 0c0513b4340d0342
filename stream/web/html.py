"""What the service's pages and the backtest's report share: filters, macros and a style sheet."""

import math
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from qarma.core.rules.conditions import printable
from qarma.core.rules.wording import in_words, percent, span_text

SHARED = Path(__file__).with_name("templates")


def environment(folder: Path) -> Environment:
    loader = FileSystemLoader([folder, SHARED])
    templates = Environment(
        loader=loader,
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {
        "words": in_words,
        "percent": percent,
        "span": span_text,
        "printable": printable,
        "count": "{:,.0f}".format,
        "short": "{:.4g}".format,
    }
    templates.globals["ticks"] = ticks
    return templates


def ticks(least: float, most: float, about: int = 4) -> list[float]:
    """Round numbers for an axis, which span at least from `least` to `most`."""
    rough = (most / about - least / about) or abs(most) or 1
    power = 10 ** math.floor(math.log10(rough))
    step = power * next(factor for factor in (1, 2, 5, 10) if factor * power >= rough * 0.999)
    first = math.floor(least / step + 1e-9)
    return [n * step for n in range(first, max(math.ceil(most / step - 1e-9), first + 1) + 1)]
