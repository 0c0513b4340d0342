"""The `qarma` command. Exit status 2 is the user's mistake, and 1 is ours."""

import atexit
import gc
import io
import logging
import os
import signal
import sys
from typing import NoReturn

import click

from qarma.cli.commands import (
    alerts,
    backtest,
    check,
    correct,
    decide,
    demo,
    estimate,
    generate,
    inspect,
    mine,
    notifications,
    produce,
    rules,
    serve,
    status,
    topics,
)
from qarma.cli.help_pages import Sections
from qarma.cli.terminal import notify
from qarma.core.base.crashes import trace_fatal_signals
from qarma.core.base.errors import InputError, QarmaError

# Importing makes many objects and no garbage. At Python's 700, looking for it adds a fifth.
_OBJECTS_BETWEEN_COLLECTIONS = 10_000
_SECTIONS = {
    "Start here": [demo.demo, inspect.inspect, backtest.backtest, serve.serve],
    "Work with a running service": [
        produce.produce,
        status.status,
        alerts.alerts,
        rules.rules,
        rules.remine,
    ],
    "Answer alerts": [decide.acknowledge, decide.close, decide.snooze, decide.unsnooze],
    "Correct the record": [
        correct.record_failure,
        correct.withdraw,
        correct.exclude,
        correct.relearn,
        correct.forget,
        correct.undo,
    ],
    "Decide which rules alert": [
        status.candidate,
        decide.approve,
        status.sets,
        decide.rollback,
        decide.add_rule,
        decide.pin,
        decide.unpin,
        decide.disable,
        decide.enable,
        status.decisions,
    ],
    "Explore files": [mine.mine, estimate.estimate, estimate.recommend, generate.generate],
    "Set up and repair": [notifications.notify, topics.topics, check.check, serve.compile_kernels],
}


@click.group(
    cls=Sections,
    sections=_SECTIONS,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    epilog="`qarma COMMAND --help` explains a command, with an example.",
)
@click.version_option(package_name="qarma-stream", message="qarma %(version)s")
def qarma() -> None:
    """Learn readable rules from events, and warn before a machine fails.

    Start with `qarma demo`, or with `qarma inspect FILE` for data of your own.

    \b
    Example:
      qarma generate fleet --output pumps
      qarma inspect pumps/export/*.csv --write
      qarma backtest pumps/export/*.csv
    """


def main() -> None:
    # As with Ctrl-C, so that workers are stopped and no half-written file stays.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    if sys.__stderr__:  # if it is closed, a file of data may get its descriptor
        trace_fatal_signals(sys.__stderr__.fileno())
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    logging.getLogger().addHandler(logging.NullHandler())
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # the last collection would take a sixth of a short command's time
    try:
        with qarma.make_context("qarma", _complete(sys.argv[1:])) as context:
            qarma.invoke(context)
        sys.stdout.flush()
    except click.exceptions.Exit as done:
        sys.exit(done.exit_code)
    except click.ClickException as error:
        _fail(" ".join(error.format_message().split()), 2)
    except QarmaError as error:
        _fail(str(error), 2 if isinstance(error, InputError) else 1)
    except MemoryError:
        _fail("out of memory; raise --support, or lower --max-memory so as to stop in time", 1)
    except KeyboardInterrupt:
        _fail("interrupted", 128 + signal.SIGINT)
    except BrokenPipeError:  # as when piped into `head`
        _silence_output()
    except OSError as error:
        _silence_output()
        _fail(str(error), 1)


def _complete(arguments: list[str]) -> list[str]:
    """A group that is given no command shows its help."""
    named = qarma.commands.get(arguments[0]) if len(arguments) == 1 else None
    return [*arguments, "--help"] if not arguments or isinstance(named, click.Group) else arguments


def _silence_output() -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _fail(message: str, status: int) -> NoReturn:
    notify(f"error: {message}")
    sys.exit(status)
