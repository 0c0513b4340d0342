"""What `inspect` found: the fields of each source, and the choices."""

from collections.abc import Mapping

import msgspec

from qarma.core.events.fields import Role, Roles
from qarma.core.histories.joins import Join
from qarma.core.histories.options import DataOptions
from qarma.core.inspection.choices import Choice
from qarma.core.inspection.fields import Field, Source
from qarma.core.inspection.timing import LEAST_FAILURES
from qarma.core.rules.wording import count_things


class FieldSummary(msgspec.Struct, frozen=True):
    name: str
    role: str  # the flag that names it, or else data
    type: str  # number, text, time or empty
    missing: float | None  # the share of the rows
    distinct: int
    values: str  # the range, or the commonest texts


class SourceSummary(msgspec.Struct, frozen=True):
    title: str
    rows: int
    kind: str  # readings, transactions or baskets
    fields: list[FieldSummary]


class FailureCount(msgspec.Struct, frozen=True):
    """As a backtest counts them, with the proposed settings."""

    counted: int
    unobserved: int
    join: Join | None = None  # of several files
    is_whole: bool = True  # or else the files are large, and only some rows were studied

    def __str__(self) -> str:
        said = f"With these settings, the data holds {count_things(self.counted, 'failure')}."
        if not self.is_whole:
            said = f"The rows that were studied hold {count_things(self.counted, 'failure')}."
        if self.unobserved:
            said += (
                f" That leaves out {self.unobserved:,} with no reading of a running machine in the "
                "horizon."
            )
        if self.counted < LEAST_FAILURES:
            said += " These are too few failures to learn rules from, and to test them."
        return f"{said}\nThe join: {self.join}." if self.join else said


class Proposal(msgspec.Struct, frozen=True):
    sources: list[SourceSummary]
    choices: list[Choice]
    has_target: bool
    failures: FailureCount | None
    renamed: dict[str, dict[str, str]]  # by the pattern of a file: the ids that a join has matched


def summarize(source: Source, options: DataOptions, lengths: Mapping[str, int]) -> SourceSummary:
    kind = "transactions" if options.item or source.find(Role.ITEM) else "readings"
    kind = "baskets" if options.baskets else kind
    fields = [_summarize_field(field, options) for field in source.fields]
    rows = sum(lengths.get(table.source, table.length) for table in source.tables)
    return SourceSummary(source.title, rows, kind, fields)


def _summarize_field(field: Field, options: DataOptions) -> FieldSummary:
    role = Roles(options, unwrapped=True).of(field.name) if field.role is Role.DATA else field.role
    is_target = role is Role.DATA and options.reveals_target(field.name)
    return FieldSummary(
        field.name,
        "target" if is_target else role.value,
        field.kind,
        # Most rows of a long form lack any one tag, so that share would say nothing.
        None if options.tag else max(1 - field.filled / field.length, 0),
        field.distinct,
        field.summary,
    )
