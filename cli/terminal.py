"""Results go to standard output or a file; notices and progress go to standard error."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, BinaryIO

from qarma.core.base.whole_files import whole_file
from qarma.core.rules.conditions import printable

_SECONDS_BETWEEN_LINES = 5


def notify(message: str) -> None:
    print(f"qarma: {printable(message)}", file=sys.stderr, flush=True)


@contextmanager
def destination(path: str | None) -> Iterator[BinaryIO]:
    if path is None or path == "-":
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    else:
        with whole_file(path) as file:
            yield file


@contextmanager
def progress_bar(what: str) -> Iterator[Callable[[float], None]]:
    """Shown only for long work: as a bar on a terminal, else as a line now and then."""
    if not sys.stderr.isatty():
        yield _report_in_lines(what)
        return
    from tqdm import tqdm

    shape = "{desc} {percentage:3.0f}% |{bar}| {elapsed}"
    with tqdm(desc=what, total=1, bar_format=shape, leave=False, delay=1, miniters=0) as bar:
        yield lambda share: bar.update(max(min(share, 1) - bar.n, 0))


def _report_in_lines(what: str) -> Callable[[float], None]:
    started = last = time.monotonic()

    def report(share: float) -> None:
        nonlocal last
        if time.monotonic() - last >= _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            notify(f"{what}: {share:.0%} after {last - started:.0f} s")

    return report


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


def rule_lines(rules: Iterable[dict[str, Any]]) -> str:
    return "".join(_format_measures(rule) + printable(rule["text"]) + "\n" for rule in rules)


def _format_measures(rule: dict[str, Any]) -> str:
    if not rule["antecedent_count"]:  # a typed rule that has never fired
        return f"{'n/a':>8} {'n/a':>10} {'n/a':>8} {rule['count']:8}  "
    return "{support:8.4f} {confidence:10.4f} {lift:8.2f} {count:8}  ".format_map(rule)
