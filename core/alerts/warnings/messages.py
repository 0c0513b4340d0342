"""Warnings that a score may not mean what it seems to."""

from collections.abc import Iterable

import msgspec

# With fewer, one failure more or less moves the recall by over a tenth.
_ENOUGH_FAILURES = 10


class ScoreWarning(msgspec.Struct, frozen=True):
    kind: str  # repeats_target, only_at_failure, id, time_counter, stopped_machine or few_failures
    field: str | None
    message: str


def warn_of_few_failures(target: str, failures: int) -> list[ScoreWarning]:
    if failures >= _ENOUGH_FAILURES:
        return []
    counted = {0: "no failure", 1: "only 1 failure"}.get(failures, f"only {failures} failures")
    message = f"the scores of {target} rest on {counted}, so they say little about the next ones"
    return [ScoreWarning("few_failures", None, message)]


def drop_repeats(warnings: Iterable[ScoreWarning]) -> list[ScoreWarning]:
    """Keep the first warning about each field: one `--ignore` mends them all."""
    by_field: dict[str | None, ScoreWarning] = {}
    for warning in warnings:
        by_field.setdefault(warning.field, warning)
    return list(by_field.values())
