"""What the service's pages and the backtest's report share: filters, macros and a style sheet."""

from datetime import tzinfo
from functools import partial
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from qarma.core.events.times import format_time
from qarma.core.reports.charts import ticks
from qarma.core.rules.conditions import printable
from qarma.core.rules.wording import in_words, name_in_words, percent, round_value, span_text

SHARED = Path(__file__).with_name("templates")


def environment(*folders: Path, zone: tzinfo | None = None) -> Environment:
    templates = Environment(
        loader=FileSystemLoader([*folders, SHARED]),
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
        "number": round_value,
        "name_in_words": name_in_words,
        "moment": partial(format_time, zone=zone),
        "count": "{:,.0f}".format,
        "short": "{:.4g}".format,
    }
    templates.globals["ticks"] = ticks
    return templates
