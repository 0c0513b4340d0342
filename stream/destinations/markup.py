"""Keeps the names in a message plain text in a chat, where they could mention, link or format."""

import re

from qarma.stream.destinations.wording import Message

_BREAK = "\u200b"  # a space without width
_ACTIVE = re.compile(r"[@<]|\](?=\()|:(?=//)")
_MARKDOWN = re.compile(r"[\\*~`\[\]<>|#&]|(?<![^\W_])_|_(?![^\W_])")
_IN_TITLES = {"[": "(", "]": ")", "<": "(", ">": ")", "#": f"{_BREAK}#{_BREAK}", "&": f"&{_BREAK}"}


def write_for_chat(message: Message, has_markdown: bool, writes_links: bool) -> tuple[str, str]:
    """The title and the body. Chats disagree on whether a title is markup, so it has none."""
    title = _MARKDOWN.sub(lambda sign: _IN_TITLES.get(sign[0], " "), message.title)
    title = _ACTIVE.sub(rf"\g<0>{_BREAK}", " ".join(title.split()))
    lines = [_ACTIVE.sub(rf"\g<0>{_BREAK}", line) for line in message.lines]
    if has_markdown:
        lines = [_MARKDOWN.sub(r"\\\g<0>", line) for line in lines]
    if writes_links:
        return title, "\n\n".join([*lines, f"[Open the page]({message.link})"])
    return title, "\n".join([*lines, message.link])
