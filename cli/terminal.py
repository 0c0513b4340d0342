"""Results go to standard output or a file; notices and progress go to standard error."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, BinaryIO

from qarma.core.alerts.messages import Alert, Cause, Value
from qarma.core.base.whole_files import whole_file
from qarma.core.rules.conditions import printable
from qarma.core.rules.rendered import RenderedRule
from qarma.core.rules.wording import format_number

_COMPILING = "compiling, which happens only once"
# Short work shows no bar, and a log gets only a few lines.
_SECONDS_TO_BAR, _SECONDS_BETWEEN_FRAMES, _SECONDS_BETWEEN_LINES = 0.8, 0.2, 5.0


def notify(message: str) -> None:
    line = f"qarma: {printable(message)}"
    if sys.stderr.isatty():
        from tqdm import tqdm

        tqdm.write(line, sys.stderr)  # above any bar
    else:
        print(line + "\n", end="", file=sys.stderr, flush=True)  # whole, beside a bar's thread


@contextmanager
def destination(path: str | None) -> Iterator[BinaryIO]:
    if path is None or path == "-":
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    else:
        with whole_file(path) as file:
            yield file


class Meter:
    """Call it with the share of the work that is done. Until then, only the time is shown."""

    def __init__(self, what: str) -> None:
        self.what, self.note = what, ""
        self.share: float | None = None
        self._started = time.monotonic()

    def __call__(self, share: float) -> None:
        self.share = min(share, 1)

    def describe(self) -> str:
        share = "" if self.share is None else f"{int(100 * self.share)}% after "
        note = _COMPILING if _is_compiling() else self.note
        seconds = time.monotonic() - self._started
        return f"{self.what}: {share}{seconds:.0f} s" + f" ({note})" * bool(note)


@contextmanager
def progress_bar(what: str) -> Iterator[Meter]:
    """Shown only for long work: as a bar on a terminal, else as a line now and then.

    A thread shows it, since work that compiles or is in one long step reports nothing.
    """
    meter, has_ended = Meter(what), threading.Event()
    show = _draw_bar if sys.stderr.isatty() else _write_lines
    thread = threading.Thread(target=show, args=(meter, has_ended), daemon=True)
    thread.start()
    try:
        yield meter
    finally:
        has_ended.set()
        thread.join()


def reading_bar(files: Iterable[str]) -> AbstractContextManager[Meter]:
    """A bar would overwrite the events that a person types."""
    is_typed = "-" in files and sys.stdin is not None and sys.stdin.isatty()
    return nullcontext(Meter("reading")) if is_typed else progress_bar("reading")


def _draw_bar(meter: Meter, has_ended: threading.Event) -> None:
    if has_ended.wait(_SECONDS_TO_BAR):
        return
    from tqdm import tqdm

    with tqdm(total=1, bar_format="{desc}", leave=False, dynamic_ncols=True) as bar:
        while not has_ended.wait(_SECONDS_BETWEEN_FRAMES):
            bar.n = meter.share or 0
            bar.bar_format = "{desc}" if meter.share is None else "|{bar:15}| {desc}"
            bar.set_description_str(meter.describe())


def _write_lines(meter: Meter, has_ended: threading.Event) -> None:
    while not has_ended.wait(_SECONDS_BETWEEN_LINES):
        notify(meter.describe())


def _is_compiling() -> bool:
    # A command that has not loaded the kernels compiles nothing, and must not import numba.
    compiler = getattr(sys.modules.get("qarma.core.base.kernels"), "compiler", None)
    return bool(compiler and compiler.is_busy)


def describe_cause(cause: Alert | Cause) -> tuple[str, str]:
    """The first rule and the values; or how the first sensor is unusual."""
    for own in cause.departures[:1]:
        values = describe_values({own.sensor: own.value, **own.expected_from})
        return own.text, values + f"; expected {own.expected}" * (own.expected is not None)
    return cause.rules[0].text, describe_values(cause.values)


def describe_values(values: Mapping[str, Value | list[Value]]) -> str:
    """An alert's values, without the many digits that derived ones have."""
    shown = {n: format_number(v) if isinstance(v, float) else v for n, v in values.items()}
    return ", ".join(f"{name} = {value}" for name, value in shown.items())


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], left: int = 1) -> str:
    """Align the first `left` columns to the left, and the others to the right."""
    cells = [[printable(str(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "".join(
        "  ".join(
            cell.ljust(width) if number < left else cell.rjust(width)
            for number, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        + "\n"
        for row in cells
    )


RULES_HEADER = f"{'support':>8} {'confidence':>10} {'lift':>8} {'count':>8}  rule\n"


def rule_lines(rules: Iterable[RenderedRule]) -> str:
    return "".join(_format_measures(rule) + printable(rule.text) + "\n" for rule in rules)


def _format_measures(rule: RenderedRule) -> str:
    if not rule.antecedent_count:  # a typed rule that has never fired
        return f"{'n/a':>8} {'n/a':>10} {'n/a':>8} {rule.count:8}  "
    return f"{rule.support:8.4f} {rule.confidence:10.4f} {rule.lift:8.2f} {rule.count:8}  "
