"""Sends a made-up alert, to show whether a destination works."""

import base64
import re
import time
from urllib.parse import unquote

from qarma.core.alerts.messages import Cause, Forecast, encode_alert, make_firing
from qarma.core.rules.rendered import RenderedCondition, RenderedRule
from qarma.stream.destinations.catalog import Destination
from qarma.stream.destinations.parcels import Parcel, Undelivered

_MACHINE = "qarma-test"
_SHORTEST_SECRET = 4
_RULE = RenderedRule(
    "0" * 16,
    "vibration >= 4 -> failure >= 1",
    [RenderedCondition("vibration", "value", min=4)],
    RenderedCondition("failure", "value", min=1),
    *(8, 10, 0.008, 0.8, 40.0, 4.9, 0.0078),
)


async def send_sample(destination: Destination) -> tuple[bool, str]:
    """Whether it was delivered, and the answer."""
    now, cause = float(int(time.time())), Cause([_RULE], {"vibration": 4.2})
    forecast = Forecast(risk=0.8, risk_text="none, since this is only a test")
    alert = make_firing("failure>=1", _MACHINE, (now, -1), 0, 0, cause, forecast)
    parcel = Parcel("firing", _MACHINE, alert.id, encode_alert(alert), arrived=now)
    try:
        return True, _conceal(await destination.sender.send([parcel]), destination.address)
    except Undelivered as error:
        return False, f"{error} {_conceal(error.said, destination.address)}".strip()


def _conceal(answer: str, address: str) -> str:
    """A server may repeat the path that it was asked for, or the login."""
    rest = address.partition("://")[2]
    login = base64.b64encode(unquote(rest.rpartition("@")[0]).encode()).decode()
    parts = re.split(r"[/?&=:@#]", rest)
    for secret in sorted({login, *parts, *map(unquote, parts)}, key=len, reverse=True):
        if len(secret) >= _SHORTEST_SECRET:
            answer = answer.replace(secret, "***")
    return " ".join(answer.split())
