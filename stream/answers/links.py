"""The paths in which a machine's name stands."""

from urllib.parse import quote

# A browser takes these for folders, even when they are percent-encoded. So they get a space
# behind them, with which no name ends.
_DOTS = (".", "..")


def machine_path(name: str) -> str:
    """Of its page."""
    return f"/view/entities/{as_segment(name)}"


def as_segment(name: str) -> str:
    """As one part of a path."""
    return quote(f"{name} " if name in _DOTS else name, safe="")


def read_segment(segment: str) -> str:
    """The name in a part of a path that has been unquoted."""
    return name if (name := segment.removesuffix(" ")) in _DOTS else segment
