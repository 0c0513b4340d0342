"""Finds a rule by its id, for its route and for its page."""

from typing import NamedTuple

import numpy as np
from msgspec.structs import asdict

from qarma.core.rules.rendering import Renderer
from qarma.stream.answers.rules import DecidedRule
from qarma.stream.queries.cache import Query
from qarma.stream.queries.catalog import find_number
from qarma.stream.queries.service import RuleCounts
from qarma.stream.web.site import Site


class FoundRule(NamedTuple):
    rule: DecidedRule
    counts: Query[RuleCounts]
    is_retired: bool  # it is neither mined nor in force now
    is_alerting: bool


async def look_up_rule(site: Site, rule_id: str) -> FoundRule:
    catalog = await site.queries.catalog()
    if (number := find_number(catalog.rules, rule_id)) is None:
        model, arrays = await site.governance.find_retired_rule(rule_id)
    else:
        model, arrays = catalog.model, catalog.rules.take(np.array([number]))
    (rendered,) = Renderer(arrays, catalog.labels).objects()
    rule = DecidedRule(**asdict(rendered), **asdict(site.governance.describe_rule(rule_id)))
    counts = site.queries.rule_counts(model, arrays)
    return FoundRule(rule, counts, number is None, rule_id in catalog.alerting_ids)
