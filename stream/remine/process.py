"""The process in which a remine runs, so that intake and alerts never wait for it."""

import time
from contextlib import ExitStack, suppress
from multiprocessing.connection import Connection
from typing import NamedTuple

from qarma.core.alerts.model import Model
from qarma.core.base.errors import InputError, QarmaError
from qarma.core.base.progress import follow_progress
from qarma.core.distributed.coordinator import Coordinator, ask_here
from qarma.core.distributed.questions import Sweep
from qarma.core.histories.screening.corrections import Corrections
from qarma.core.learning import learn
from qarma.stream.remine.asking import connect
from qarma.stream.remine.budgets import record_usage, require_room
from qarma.stream.remine.handover import Handover, explain_failure, open_partition
from qarma.stream.shards.access import Owner


class Job(NamedTuple):
    handover: Handover  # this worker's shards
    others: list[Owner]
    previous: bytes
    events: int
    request: int
    is_whole: bool  # no retention drops old histories
    corrections: Corrections


def run_job(parent: Connection) -> None:
    """Send the share done now and then; at the end, a `Failure` or the packed rule set.

    The rule set is paired with the reason, if mining was given up.
    """
    job: Job = parent.recv()
    told = 0.0

    def progress(share: float) -> None:
        nonlocal told
        if share - told >= 0.01:
            parent.send(told := round(share, 2))

    try:
        with follow_progress(progress), ExitStack() as opened:
            others = [opened.enter_context(connect(owner)) for owner in job.others]
            partition = opened.enter_context(open_partition(job.handover))
            coordinator = Coordinator([ask_here(partition), *others], partition.raw.cache)
            try:
                model = _learn(coordinator, job)
            except InputError:
                with suppress(QarmaError):
                    coordinator.ask(Sweep())
                raise
            coordinator.ask(Sweep())
        parent.send((model.pack(), model.summary.usage.exceeded))
    except (QarmaError, OSError, MemoryError) as error:
        parent.send(explain_failure(error, job.handover))


def _learn(coordinator: Coordinator, job: Job) -> Model:
    options, started = job.handover.options, time.monotonic()
    require_room(coordinator.measure(), options)
    previous = Model.unpack(job.previous) if job.previous else Model.blank()
    model = learn(
        coordinator,
        options,
        previous,
        now=time.time(),
        is_whole=job.is_whole,
        corrections=job.corrections,
    )
    model.summary.events, model.summary.request = job.events, job.request
    record_usage(model, coordinator.measure(), options, time.monotonic() - started)
    return model
