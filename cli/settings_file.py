"""Writes a proposal as a commented `qarma.toml`."""

import json
import textwrap
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from msgspec.structs import replace

from qarma.cli.settings import FIELDS
from qarma.core.base.errors import InputError
from qarma.core.base.option_sets import Setting, list_values
from qarma.core.files.own_settings import RENAME, parse_own_setting
from qarma.core.inspection.choices import Choice
from qarma.core.rules.conditions import printable

_WIDTH = 88  # characters of a comment, which an editor shows without wrapping
_HEADING = (
    "qarma inspect proposed these settings. Every qarma command that runs in this folder reads "
    "them, so a backtest and the service agree. Change them freely; a flag beats this file."
)
_RENAMED = "These ids get the readings' spelling, even if this file is sent by itself."


def refuse_existing(path: Path) -> InputError:
    return InputError(
        f"{path} is there already, and was left as it is; move it away to write a new one"
    )


def write_settings(
    path: Path, choices: Sequence[Choice], renamed: Mapping[str, Mapping[str, str]]
) -> None:
    common = [
        replace(choice, settings={n: v for n, v in choice.settings.items() if n != "for_file"})
        for choice in choices
    ]
    paragraphs = [*_list_paragraphs(common), *_list_tables(choices, renamed)]
    content = "\n\n".join(["\n".join(_comment(_HEADING)), *paragraphs]) + "\n"
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(content)
    except FileExistsError:
        raise refuse_existing(path) from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def _list_paragraphs(choices: Sequence[Choice]) -> Iterator[str]:
    """TOML takes a key only once, so one that several choices set is a list with their reasons."""
    by_name: dict[str, list[Choice]] = {}
    for choice in choices:
        for name in choice.settings:
            by_name.setdefault(name, []).append(choice)
    for choice in choices:
        own = [name for name in choice.settings if len(by_name[name]) == 1]
        if own or choice.subject:
            lead = choice.subject.replace("no --", "No ") + ". " if choice.subject else ""
            keys = [f"{name} = {_write_value(name, choice.settings[name])}" for name in own]
            yield "\n".join([*_comment(lead + choice.reason), *keys])
        for name in choice.settings:
            if name not in own and by_name[name][0] is choice:
                yield "\n".join([f"{name} = [", *_list_parts(name, by_name[name]), "]"])


def _list_tables(
    choices: Sequence[Choice], renamed: Mapping[str, Mapping[str, str]]
) -> Iterator[str]:
    """A table for each pattern of file names. TOML wants them after the other settings."""
    keys, ids = defaultdict[str, dict[str, str]](dict), defaultdict[str, dict[str, str]](dict)
    for choice in choices:
        for pattern, name, value in map(parse_own_setting, choice.list_names("for_file")):
            if name == RENAME:
                ids[pattern].update([value.partition("=")[::2]])
            else:
                keys[pattern][name] = "\n".join(
                    [*_comment(choice.reason), f"{name} = {_quote(value)}"]
                )
    for pattern, lines in keys.items():
        yield "\n".join([f"[for_file.{_quote(pattern)}]", *lines.values()])
    for pattern in dict.fromkeys([*ids, *renamed]):
        pairs = sorted({**renamed.get(pattern, {}), **ids[pattern]}.items())
        table = [f"[for_file.{_quote(pattern)}.{RENAME}]", *_comment(_RENAMED)]
        yield "\n".join(table + [f"{_quote(old)} = {_quote(new)}" for old, new in pairs])


def _list_parts(name: str, choices: list[Choice]) -> Iterator[str]:
    for choice in choices:
        yield from _comment(choice.reason, "    ")
        yield from (f"    {_quote(value)}," for value in list_values(choice.settings[name]))


def _comment(words: str, indent: str = "") -> list[str]:
    start = f"{indent}# "
    return textwrap.wrap(
        printable(words),
        _WIDTH,
        initial_indent=start,
        subsequent_indent=start,
        break_on_hyphens=False,
    )


def _write_value(name: str, value: Setting) -> str:
    values = list_values(value)
    if FIELDS[name].metadata["repeat"] and len(values) > 1:
        return f"[{', '.join(map(_quote, values))}]"
    return _quote(values[0])


def _quote(value: str | float) -> str:
    """JSON's strings are TOML's too, but for the one control character that JSON lets pass."""
    plain = value if isinstance(value, int | float) else str(value)
    return json.dumps(plain, ensure_ascii=False).replace("\x7f", "\\u007f")
