"""How the service stands."""

from msgspec import UNSET, Struct, UnsetType

from qarma.core.governance.results import Promotion


class Error(Struct):
    error: str


class Health(Struct):
    ok: bool
    error: str | UnsetType = UNSET


class Request(Struct):
    request: int
    rules_version: int


class RemineReport(Struct):
    """Heartbeats carry this too, so a new field needs a new version of their format."""

    state: str = "idle"  # or waiting, mining, publishing
    progress: float = 0.0
    error: str | None = None
    answered: int = -1  # the last request that a remine has answered, well or not
    seconds: float | None = None  # that the last one took
    waiting_for: str | None = None


class Remine(RemineReport):
    reused: float = 0.0
    memory_bytes: int = 0
    budgets: dict[str, float] = {}


class TargetStatus(Struct):
    target: str
    alert_rules: int
    positives: int
    histories: int
    message: str | None


class Worker(Struct):
    address: str
    shards: list[int]
    leader: bool
    rules_version: int


class DestinationStatus(Struct):
    """Heartbeats carry this too. Its counts are of messages, since it was first named."""

    name: str
    waiting: int
    delivered: int
    too_old: int
    lost: int
    set_aside: int
    latest_set_aside: list[str]
    problem: str | None


class Status(Struct):
    events: int
    histories: int
    rejected: int
    rules_version: int
    rules: int
    rules_age: float | None
    open_alerts: int
    unsent_alerts: int
    ready: bool
    problem: str | None
    events_per_second: float
    lag: int
    shard_lag: int
    lost: int
    store_bytes: int
    remine: Remine
    targets: list[TargetStatus]
    notices: list[str]
    workers: list[Worker]
    broker: str
    events_topic: str
    waiting_for: str | None
    # The first release did not give these:
    promote: Promotion = "auto"
    alert_set: int | None = None
    candidate: str | None = None
    too_old: int = 0
    taken_over_alerts: int = 0
    silent_entities: int = 0
    silent_sensors: int = 0
    blind_rules: int = 0
    wrong_clocks: int = 0
    intake_blocked: bool = False
    stuck_sensors: int = 0
    far_out_sensors: int = 0
    timezone: str | None = None
    destinations: list[DestinationStatus] = []
