"""Makes the destinations that the settings name."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from urllib.parse import urlsplit

from qarma.core.alerts.messages import Alert
from qarma.core.base.errors import InputError
from qarma.core.base.option_sets import Parser
from qarma.core.histories.options import DataOptions
from qarma.core.histories.targets import UNUSUAL, spell_target
from qarma.core.rules.wording import join_words
from qarma.stream.access import read_secret
from qarma.stream.destinations.parcels import Sender
from qarma.stream.destinations.people import People
from qarma.stream.destinations.webhook import Webhook
from qarma.stream.destinations.wording import Writer
from qarma.stream.routing import OF_ALERTS, Route, notify_address, webhook_address
from qarma.stream.settings import DeliveryOptions

DEFAULT_AGE = 86400  # seconds: more than any time zone is off, and than a daily export waits


@dataclass
class Destination:
    name: str  # all that is ever shown of it
    address: str = field(repr=False)
    sender: Sender
    routes: list[Route]
    max_age: float | None

    def list_routes(self, subject: str, entity: str | None = None) -> list[Route]:
        return [
            route
            for route in self.routes
            if subject in route.about and (entity is None or route.has_entity(entity))
        ]

    def find_routes(self, subject: str, alert: Alert) -> list[Route]:
        """Whatever the alert's risk, which changes while it is open."""
        routes, target = self.list_routes(subject, alert.entity), spell_target(alert.target)
        return [own for own in routes if not own.target or target in map(spell_target, own.target)]

    def hash_address(self) -> tuple[bytes, bytes]:
        """The whole, and its host. The hash is slow, since a password in it may be short."""
        scheme, _, rest = self.address.partition("://")
        host = urlsplit("//" + rest.replace("[", "").replace("]", "")).netloc.rpartition("@")[2]
        if not scheme.lower().startswith(("http", "mailto")):
            host = ""  # a chat's address may have its token there
        salt = type(self.sender).__name__.encode()
        whole, of_host = (
            hashlib.scrypt(part.encode(), salt=salt, n=1 << 14, r=8, p=1, dklen=16)
            for part in (self.address, f"{scheme}://{host}")
        )
        return whole, of_host


def list_destinations(options: DeliveryOptions, writer: Writer) -> list[Destination]:
    """The webhooks and people. An address that several routes name is one destination."""
    found: dict[tuple[str, str], Destination] = {}
    for route in _list_routes(options):
        for kind, address in (addresses := list(_list_addresses(route))):
            if (kind, address) not in found:
                name = f"{kind} {1 + sum(other == kind for other, _ in found)}"
                if route.name:
                    name = route.name if len(addresses) == 1 else f"{name} of {route.name}"
                found[kind, address] = _make(kind, name, address, route, options, writer)
            found[kind, address].routes.append(_complete(kind, route, options))
    names = [destination.name for destination in found.values()]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"two routes are named {name!r}")
    return list(found.values())


def check_targets(destinations: list[Destination], options: DataOptions) -> None:
    """A route with a misspelt target would get nothing, and nobody would know."""
    served = [*map(str, options.target), *[str(UNUSUAL)] * options.unusual]
    known = set(map(spell_target, served))
    for destination in destinations:
        for target in (target for route in destination.routes for target in route.target):
            if spell_target(target) not in known:
                raise InputError(
                    f"the route of {destination.name} names the target {target}, and the "
                    f"service has {join_words(served) or 'none'}"
                )


def _list_routes(options: DeliveryOptions) -> list[Route]:
    of_flags = Route(
        webhook=options.webhook,
        webhook_file=options.webhook_file,
        notify=options.notify,
        notify_file=options.notify_file,
    )
    return [of_flags, *options.route]


def _list_addresses(route: Route) -> Iterator[tuple[str, str]]:
    kinds: dict[str, Parser] = {"webhook": webhook_address, "notify": notify_address}
    for kind, parse in kinds.items():
        yield from ((kind, address) for address in getattr(route, kind))
        for file in getattr(route, f"{kind}_file"):
            lines = [line.strip() for line in (read_secret(kind, file) or "").splitlines()]
            if not (wanted := [line for line in lines if line and not line.startswith("#")]):
                raise InputError(f"--{kind}-file: {file} has no address")
            try:
                yield from [(kind, parse(line)) for line in wanted]
            except ValueError as error:
                raise InputError(f"--{kind}-file: each line of {file} {error}") from None


def _make(
    kind: str, name: str, address: str, route: Route, options: DeliveryOptions, writer: Writer
) -> Destination:
    sender: Sender
    try:
        if kind == "webhook":
            file = route.webhook_secret_file or options.webhook_secret_file
            sender = Webhook(address, partial(read_secret, "webhook_secret", file))
        else:
            sender = people = People(address, writer)
            name += "" if route.name else f" ({people.service})"
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return Destination(name, address, sender, [], options.max_alert_age or DEFAULT_AGE)


def _complete(kind: str, route: Route, options: DeliveryOptions) -> Route:
    """The general settings for people stand in for what a route leaves out."""
    if kind == "webhook":
        return replace(route, about=route.about or OF_ALERTS)
    return replace(
        route,
        about=route.about or options.notify_about or OF_ALERTS,
        remind_after=route.remind_after or options.remind_after,
    )
