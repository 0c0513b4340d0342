"""Every command's help has headings, whole summaries, and an example that can be typed."""

import inspect
import re
import shlex

import click
import pytest
from click.testing import CliRunner

from qarma.cli.main import qarma
from qarma.cli.option_headings import arrange_options
from qarma.cli.settings import FIELDS
from tests.support.commands import qarma as run


def walk(command=qarma, path=()):
    yield path, command
    for name, own in getattr(command, "commands", {}).items():
        yield from walk(own, (*path, name))


COMMANDS = dict(walk())
GROUPS = [path for path, command in COMMANDS.items() if isinstance(command, click.Group)]


def show_help(path, width=78):
    done = CliRunner().invoke(qarma, [*path, "--help"], terminal_width=width)
    assert done.exit_code == 0, done.output
    return done.output


def list_sections(page):
    return dict(re.findall(r"^(\S.*):\n((?:  .*\n|\n)*)", page, re.MULTILINE))


def parse(words):
    """Parse a line as the command would, with its settings, and run nothing."""
    command = qarma
    while isinstance(command, click.Group):
        command, words = command.commands[words[0]], words[1:]
    with command.make_context(command.name, list(words)) as context:
        for name, given in context.params.items():
            if name in FIELDS and given:
                for value in given if isinstance(given, tuple) else [given]:
                    FIELDS[name].metadata["parse"](value)


@pytest.mark.parametrize("path", COMMANDS, ids=" ".join)
def test_the_example_parses_and_uses_its_command(path):
    example = re.search(r"^  Example:\n((?:    .*\n)+)", show_help(path), re.MULTILINE)
    assert example, "end the command's docstring with an example"
    lines = example[1].replace("\\\n", "").splitlines()
    commands = [shlex.split(line, comments=True) for line in lines]
    assert any(words[: len(path) + 1] == ["qarma", *path] for words in commands)
    for words in commands:
        assert words[0] == "qarma"
        parse(words[1:])


@pytest.mark.parametrize("path", COMMANDS, ids=" ".join)
def test_each_option_is_explained_once_under_a_heading(path):
    page = show_help(path)
    assert max(map(len, page.splitlines())) <= 80 and page.isascii()
    assert not re.search(r"[a-z]-\n", page)
    sections = list_sections(page)
    listed = re.findall(r"--[\w-]+", sections.pop("Also accepted", "").partition("\n\n")[2])
    listed += re.findall(r"^  (?:-\w, )?(--[\w-]+)", "".join(sections.values()), re.MULTILINE)
    options = [each for each in COMMANDS[path].params if isinstance(each, click.Option)]
    assert sorted(listed) == sorted({"--help", *(option.opts[-1] for option in options)})
    assert [option.name for option in options if not option.help] == []


@pytest.mark.parametrize("width", [50, 78, 110])
@pytest.mark.parametrize("path", GROUPS, ids=" ".join)
def test_no_summary_is_cut_off(path, width):
    page = " ".join(show_help(path, width).split())
    for name, command in COMMANDS[path].commands.items():
        summary = " ".join(inspect.cleandoc(command.help).split("\n\n")[0].split())
        assert f" {name} {summary} " in page and not summary.endswith("...")


def test_what_most_users_need_comes_first():
    title, commands = next(iter(list_sections(show_help(())).items()))
    assert title == "Start here"
    assert re.findall(r"^  (\w+)", commands, re.M) == ["demo", "inspect", "backtest", "serve"]
    for name in ("inspect", "backtest", "serve", "mine"):
        title, options = next(iter(list_sections(show_help([name])).items()))
        flags = re.findall(r"^  (--[\w-]+)", options, re.MULTILINE)
        assert title == "Main options" and "--target" in flags and len(flags) <= 10


def test_the_main_options_of_the_service_get_alerts_to_people():
    assert "\n  --notify URL" in "\n" + list_sections(show_help(["serve"]))["Main options"]


def test_a_new_option_of_a_command_stands_among_its_main_ones():
    new = click.Option(["--new"])
    arranged = arrange_options("serve", [*qarma.commands["serve"].params, new])
    heading, options = next(iter(arranged.items()))
    assert heading.title == "Main options" and new in options


def test_a_group_without_a_command_shows_its_help():
    assert "\nCommands:\n" in run("generate").stdout
