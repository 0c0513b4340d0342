"""Mined rules, and how a rule stands now."""

from msgspec import UNSET, Struct, UnsetType

from qarma.core.rules.rendered import CurrentCounts, Distribution, RenderedRule
from qarma.stream.answers.decisions import Feedback


class Rule(RenderedRule):
    current: CurrentCounts | UnsetType = UNSET


class Rules(Struct):
    version: int
    total: int
    rules: list[Rule]
    alerting: list[str]


class DecidedRule(RenderedRule):
    """With the fields of `Decided`: a struct cannot have two bases."""

    pinned: bool
    typed: bool
    disabled: bool
    feedback: Feedback
    last_decision: int


class RuleDetail(DecidedRule):
    alerting: bool
    current: CurrentCounts
    distributions: list[Distribution]
