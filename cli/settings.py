"""One set of options, from flags, `QARMA_*` variables and `qarma.toml`, in that order."""

import functools
import json
import os
import re
import tomllib
from dataclasses import Field, dataclass, field, fields
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar

import click

from qarma.cli.flags import Command, Decorator
from qarma.cli.split_options import SplitOptions, drop_replaced
from qarma.cli.terminal import notify
from qarma.core.base.errors import InputError, suggestion
from qarma.core.base.option_sets import OptionSet, flag_name, switch
from qarma.core.files.options import FileOptions, LabelOptions
from qarma.core.files.own_settings import OwnSetting, matches, spell_own_settings
from qarma.core.options import Options
from qarma.stream.access import SECRETS
from qarma.stream.settings import ServiceOptions

Chosen = TypeVar("Chosen", bound=OptionSet)

GROUPS = (Options, FileOptions, LabelOptions, SplitOptions, ServiceOptions)
FIELDS = {spec.name: spec for group in GROUPS for spec in fields(group)}
_PREFIX, _DEFAULT_FILE = "QARMA_", "qarma.toml"


@dataclass(frozen=True)
class Settings:
    given: dict[str, Any]
    typed: dict[str, Any] = field(default_factory=dict)  # those given as flags, and any `config`

    def get(self, group: type[Chosen]) -> Chosen:
        return group(**{spec.name: self.given.get(spec.name) for spec in fields(group)})


class SettingFlag(click.Option):
    """The flag of a setting, as against an option of one command."""


def with_settings(*groups: type[OptionSet]) -> Decorator:
    """Give a command the groups' flags, and pass it `Settings` as its first argument."""

    def decorate(command: Command) -> Command:
        specs = [spec for group in groups for spec in fields(group) if spec.metadata["help"]]

        @functools.wraps(command)
        def run(config: str | None, **arguments: Any) -> None:
            names = {spec.name for spec in specs}
            # In the order in which they were typed, which a repeated command keeps.
            flags = {name: arguments.pop(name) for name in list(arguments) if name in names}
            flags = {name: value for name, value in flags.items() if value not in (None, ())}
            written, variables = _read_file(config), _read_environment()
            given = drop_replaced(written, variables) | variables
            # --test is no setting, but it chooses the test as --split and --folds do.
            given = drop_replaced(given, [*flags, "test"] if arguments.get("test") else flags)
            own = _join_own_settings(written, variables, flags)
            paths = [*arguments.get("files", ()), *arguments.get("test", ())]
            _notify_unmatched(flags.get("for_file", ()), paths)
            typed = {"config": config, **flags} if config else flags
            command(Settings(given | flags | own, typed), **arguments)

        help = f"Read settings from this file. [default: {_DEFAULT_FILE}, if it is there]"
        options = [*map(_make_flag, specs), click.Option(["--config"], metavar="FILE", help=help)]
        # Click reads this list backwards, so the command's own options come first in its help.
        run.__dict__.setdefault("__click_params__", [])[:0] = reversed(options)
        return run

    return decorate


def _join_own_settings(*sources: dict[str, Any]) -> dict[str, list[str]]:
    """Those for single files add up. But `--time` beats the time of a file in qarma.toml too."""
    own: list[OwnSetting] = []
    for source in sources:
        own = [each for each in own if each.name not in source]
        own += FileOptions(for_file=source.get("for_file", ())).for_file
    return {"for_file": list(map(str, own))} if any("for_file" in s for s in sources) else {}


def _notify_unmatched(typed: Any, paths: list[str]) -> None:
    """Only for flags, since a settings file may serve several sets of files."""
    for pattern in dict.fromkeys(own.pattern for own in FileOptions(for_file=typed).for_file):
        if not any(matches(path, pattern) for path in paths):
            hint = suggestion(pattern, (Path(path).name for path in paths))
            notify(f"no file matches the --for-file pattern {pattern!r}{hint}")


def _make_flag(spec: Field[Any]) -> SettingFlag:
    about, names = spec.metadata, [flag_name(spec.name), spec.name]
    if about["parse"] is switch:
        return SettingFlag(names, flag_value="true", default=None, help=about["help"])
    meaning, bracket, default = about["help"].partition(" [default: ")
    help = meaning + " May be repeated." * about["repeat"] + bracket + default
    if spec.default not in (None, ()):
        help += f" [default: {spec.default}]"
    return SettingFlag(names, metavar=about["metavar"], multiple=about["repeat"], help=help)


def _read_file(named: str | None) -> dict[str, Any]:
    path = named or os.environ.get(f"{_PREFIX}CONFIG")
    if not path and not Path(_DEFAULT_FILE).is_file():
        return {}
    path = path or _DEFAULT_FILE
    try:
        written = tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}") from None
    given = {}
    for key, value in written.items():
        name = key.replace("-", "_")
        if name in SECRETS:
            raise InputError(
                f"{path}: keep {key} out of this file; use {key}_file or {_name_variable(name)}"
            )
        if name == "for_file" and isinstance(value, dict):
            try:
                value = spell_own_settings(value)
            except ValueError as error:
                raise InputError(f"{path}: {key} {error}") from None
        if name == "route" and isinstance(value, dict):
            raise InputError(f"{path}: write [[route]], with two brackets")
        if isinstance(value, dict):
            raise InputError(f"{path}: settings stand at the top, not under [{key}]")
        if name not in FIELDS:
            raise InputError(f"{path}: there is no setting {key!r}{suggestion(name, FIELDS)}")
        given[name] = _check_value(name, value, f"{path}: {key}")
    return given


def _read_environment() -> dict[str, Any]:
    given, known = {}, [*FIELDS, *SECRETS, "config"]
    for variable, value in os.environ.items():
        name = variable.removeprefix(_PREFIX).lower()
        if not variable.startswith(_PREFIX) or not value:
            continue
        if name in FIELDS:
            values = _split_values(name, value) if FIELDS[name].metadata["repeat"] else value
            given[name] = _check_value(name, values, variable)
        # Others pass, since Kubernetes sets QARMA_PORT and the like for a service of our name.
        elif name not in known and (near := get_close_matches(name, known, n=1, cutoff=0.8)):
            raise InputError(
                f"there is no setting {variable}; did you mean {_name_variable(near[0])}?"
            )
    return given


def _split_values(name: str, value: str) -> Any:
    try:
        if value.startswith('["'):
            return json.loads(value)
    except ValueError:
        return value
    if name in ("webhook", "notify"):  # an address may have commas of its own
        return re.split(r"\s*,\s*(?=[A-Za-z][\w+-]*://)", value)
    if name != "derive":
        return value.split(",")
    # The commas inside a function's brackets belong to it.
    parts = [""]
    for piece in value.split(","):
        is_open = parts[-1].count("(") > parts[-1].count(")")
        parts[-1:] = [f"{parts[-1]},{piece}"] if is_open else [parts[-1], piece]
    return parts[1:]


def _check_value(name: str, value: Any, place: str) -> Any:
    """Check a value here, where the message can say where it came from."""
    about = FIELDS[name].metadata
    try:
        for element in value if about["repeat"] and isinstance(value, list) else [value]:
            about["parse"](element)
    except ValueError as error:
        raise InputError(f"{place} {error}") from None
    return value


def _name_variable(name: str) -> str:
    return _PREFIX + name.upper()
