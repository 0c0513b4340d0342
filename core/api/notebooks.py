"""Tables in HTML, which is how a notebook shows an object."""

from collections.abc import Iterable, Sequence
from html import escape

from qarma.core.rules.conditions import printable


def html_table(caption: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def write_row(tag: str, cells: Sequence[str]) -> str:
        written = (f'<{tag} style="text-align: left">{_escape(cell)}</{tag}>' for cell in cells)
        return f"<tr>{''.join(written)}</tr>"

    body = "".join(write_row("td", row) for row in rows)
    return (
        f"<table><caption>{_escape(caption)}</caption>"
        f"<thead>{write_row('th', header)}</thead><tbody>{body}</tbody></table>"
    )


def html_notes(notes: Iterable[str]) -> str:
    return "".join(f"<p>{_escape(note)}</p>" for note in notes)


def _escape(text: str) -> str:
    return escape(printable(text))
