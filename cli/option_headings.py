"""Says under which heading of `--help` each option stands."""

from collections.abc import Sequence
from dataclasses import fields
from typing import NamedTuple

import click

from qarma.cli.settings import SettingFlag
from qarma.cli.split_options import SplitOptions
from qarma.core.alerts.options import AlertOptions
from qarma.core.base.option_sets import OptionSet
from qarma.core.events.options import EventOptions
from qarma.core.files.options import FileOptions, LabelOptions
from qarma.core.histories.options import HistoryOptions
from qarma.core.mining.options import BudgetOptions, MiningOptions
from qarma.stream.kafka.options import KafkaOptions, RegistryOptions
from qarma.stream.settings import DeliveryOptions, HttpOptions, ServiceOptions


class Heading(NamedTuple):
    title: str
    introduction: str = ""
    lists_only_flags: bool = False


_MAIN = Heading("Main options")
_TEST = Heading(
    "What to test on",
    "Choose one way. A flag here replaces the way that the settings file chooses.",
)
_OUTPUT = Heading("Output")
_SERVICE = Heading("Running the service")
_FIELDS = Heading(
    "Fields",
    "An event is one row or message. Its entity is what it is about, such as a machine. Its "
    "items are what it reports, such as sensors.",
)
_HISTORIES = Heading(
    "Histories and targets",
    "A history is one case to learn from: by default, an entity's readings at one time. The "
    "target is what rules predict, such as a failure.",
)
_RECORD = Heading(
    "Stops, downtime and bad readings", "`qarma inspect` proposes the ones that your data needs."
)
_DERIVED = Heading("Derived items", "These are computed from other items, as trends are.")
_ALERTS = Heading("Alerts")
_DELIVERY = Heading(
    "Delivery",
    "Alerts always go to Kafka. Give an address that holds a secret in a file. A [[route]] in the "
    "settings file sends only some alerts to an address.",
)
_MINING = Heading(
    "Mining",
    "Mining finds every rule, such as 'heat >= 80 -> failure >= 1', that meets these demands.",
)
_LIMITS = Heading("Cores, memory and time")
_FILES = Heading("Reading files", "The layout of a file is detected. These overrule that.")
_SHAPES = Heading("Other shapes of events", "`qarma inspect` finds the ones that your data needs.")
_HTTP = Heading("The service's address")
_KAFKA = Heading("Kafka")
_LOGIN = Heading("Kafka security")
_REGISTRY = Heading("Schema registry")
_ACCEPTED = Heading(
    "Also accepted",
    "These let several commands share one line of flags. `qarma serve --help` explains them.",
    lists_only_flags=True,
)
_GENERAL = Heading("General")

_ORDER = (
    *(_MAIN, _TEST, _OUTPUT, _SERVICE, _FIELDS, _HISTORIES, _RECORD, _DERIVED, _ALERTS),
    *(
        _DELIVERY,
        _MINING,
        _LIMITS,
        _FILES,
        _SHAPES,
        _HTTP,
        _KAFKA,
        _LOGIN,
        _REGISTRY,
        _ACCEPTED,
        _GENERAL,
    ),
)

# The settings that most users of a command need. Its own options follow them.
_FIRST = {
    "inspect": "write target entity time ignore horizon broker",
    "backtest": "target horizon unusual entity time ignore derive folds save report",
    "serve": "target horizon unusual rules broker entity time notify http data_dir",
    "mine": "target entity time ignore support confidence max_items limit output",
    "produce": "broker entity time topic_prefix",
    "check": "data_dir",
    "notify": "webhook notify",
}

# A setting stands with the others of its class. A class comes before those that extend it.
_BY_CLASS: dict[type[OptionSet], Heading] = {
    SplitOptions: _TEST,
    LabelOptions: _FIELDS,
    EventOptions: _SHAPES,
    HistoryOptions: _HISTORIES,
    AlertOptions: _ALERTS,
    MiningOptions: _MINING,
    BudgetOptions: _LIMITS,
    FileOptions: _FILES,
    HttpOptions: _HTTP,
    KafkaOptions: _KAFKA,
    RegistryOptions: _REGISTRY,
    DeliveryOptions: _DELIVERY,
    ServiceOptions: _SERVICE,
}
_MOVED_SETTINGS = {
    _FIELDS: "entity time item ignore date_order time_of_day timezone",
    _RECORD: "failure_end merge_failures running settle valid category",
    _DERIVED: "derive hold fixed reset_on",
    _ALERTS: "unusual alert_budget",
    _HTTP: "advertise no_token",
    _KAFKA: "group shards",
    _LOGIN: "tls tls_ca_file tls_cert_file tls_key_file sasl_mechanism sasl_username "
    "sasl_password_file oauth_token_url oauth_scope oauth_extension",
}
_OF_SETTING = {
    spec.name: heading for group, heading in reversed(_BY_CLASS.items()) for spec in fields(group)
} | {name: heading for heading, names in _MOVED_SETTINGS.items() for name in names.split()}

# A command's own options are among its main ones, but for these.
_OF_OWN_OPTION = {
    "backtest": {
        "test": _TEST,
        "form": _OUTPUT,
        "output": _OUTPUT,
        "alerts": _OUTPUT,
        "risks": _OUTPUT,
    },
    "mine": {"form": _OUTPUT, "save": _OUTPUT, "coverage": _OUTPUT},
    "serve": {"embedded_port": _KAFKA},
}

# Settings that a command takes, but has little or no use for.
_BESIDE_THE_POINT = {
    "inspect": {_ALERTS, _MINING, _LIMITS},
    "produce": {_DERIVED, _ALERTS, _MINING, _LIMITS},
    "mine": {_ALERTS},
    "estimate": {_ALERTS},
    "recommend": {_ALERTS},
}


def arrange_options(
    command: str, options: Sequence[click.Parameter]
) -> dict[Heading, list[click.Parameter]]:
    first = _FIRST.get(command, "").split()
    named = {option.name: option for option in options}
    arranged: dict[Heading, list[click.Parameter]] = {heading: [] for heading in _ORDER}
    arranged[_MAIN] = [named.pop(name) for name in first if name in named]
    for option in named.values():
        arranged[_find_heading(command, option)].append(option)
    return {heading: own for heading, own in arranged.items() if own}


def _find_heading(command: str, option: click.Parameter) -> Heading:
    name = option.name or ""
    if isinstance(option, SettingFlag):
        heading = _OF_SETTING[name]
        return _ACCEPTED if heading in _BESIDE_THE_POINT.get(command, ()) else heading
    if name in ("config", "help", "version"):
        return _GENERAL
    return _OF_OWN_OPTION.get(command, {}).get(name, _MAIN)
