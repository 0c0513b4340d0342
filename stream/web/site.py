"""All that the routes are handed."""

from collections.abc import Awaitable, Callable
from typing import NamedTuple

from qarma.core.histories.options import DataOptions
from qarma.stream.governance.desk import Governance
from qarma.stream.membership.status import Status
from qarma.stream.metrics import Metrics
from qarma.stream.shards.access import ShardAccess
from qarma.stream.web.insights import Insights


class Site(NamedTuple):
    worker_name: str
    options: DataOptions
    insights: Insights
    status: Status
    access: ShardAccess
    metrics: Metrics
    request_remine: Callable[[], Awaitable[int]]
    governance: Governance
