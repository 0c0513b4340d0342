"""A worker's way to Kafka."""

from qarma.core.base.errors import InputError
from qarma.stream.kafka import admin
from qarma.stream.kafka.options import TopicOptions
from qarma.stream.kafka.reader import Reader
from qarma.stream.kafka.sender import Sender
from qarma.stream.kafka.waits import Waits
from qarma.stream.notices import Notices


class Clients:
    """Each client connects at its first use, and waits for as long as Kafka is down."""

    def __init__(self, options: TopicOptions) -> None:
        self.options, self.notices = options, Notices()
        self.waits = Waits(",".join(options.brokers))
        self.sender = Sender(options, self.waits)
        self.offsets = Reader(options, self.waits, committed=True)  # shared, so not for `read`

    def make_reader(self) -> Reader:
        return Reader(self.options, self.waits)

    async def trim(self, topic: str, partition: int, before: int) -> None:
        """A failure costs only disk space, until the next trim."""
        notices = []
        try:
            if before:
                await admin.call_in_thread(admin.trim, self.options, topic, partition, before)
        except InputError as error:
            notices = [f"could not trim {self.options.topic(topic)}, so it grows: {error}"]
        self.notices.replace(("trim", topic), notices)

    async def aclose(self) -> None:
        await self.offsets.close()
        await self.sender.close()
