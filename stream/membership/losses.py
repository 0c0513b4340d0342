"""Counts messages that were lost before this worker read them, and says so loudly."""

from qarma.state.database import Database
from qarma.stream.kafka.options import KafkaOptions
from qarma.stream.logs import log


class Losses:
    def __init__(self, database: Database, options: KafkaOptions) -> None:
        self._database, self._options = database, options

    @property
    def count(self) -> int:
        return self._database.identity.lost

    def report(self, topic: str, partition: int, count: int, why: str = "aged out") -> None:
        log.error(
            "DATA LOST: %s message(s) in partition %d of %s %s before they were read",
            *(f"{count:,}", partition, self._options.topic(topic), why),
        )
        self._database.identity.lost += count
        self._database.save_identity()
