"""Why a query is not answered or a decision not taken, each with its HTTP status."""

from qarma.core.base.errors import InputError


class Refusal(InputError):
    """It cannot be done as things stand."""

    status = 409


class Malformed(Refusal):
    status = 400


class Unknown(Refusal):
    """There is no such rule, alert, alert set or entity."""

    status = 404


class NotJson(Refusal):
    status = 415
