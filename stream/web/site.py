"""All that the routes are handed."""

from collections.abc import Awaitable, Callable
from typing import NamedTuple

from qarma.core.histories.options import DataOptions
from qarma.stream.governance.correction_service import CorrectionService
from qarma.stream.membership.totals import Totals
from qarma.stream.metrics import Metrics
from qarma.stream.queries.monthly_record import MonthlyRecords
from qarma.stream.queries.service import Queries
from qarma.stream.queries.status import StatusReporter
from qarma.stream.remine.answering import Answerer
from qarma.stream.shards.access import ShardAccess


class Site(NamedTuple):
    worker_name: str
    options: DataOptions
    queries: Queries
    status: StatusReporter
    access: ShardAccess
    metrics: Metrics
    totals: Totals
    request_remine: Callable[[], Awaitable[int]]
    governance: CorrectionService
    answerer: Answerer
    records: MonthlyRecords
