"""The `qarma` command. Exit status 2 is the user's mistake, and 1 is ours."""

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
    decide,
    demo,
    estimate,
    generate,
    inspect,
    mine,
    produce,
    rules,
    serve,
    status,
    topics,
)
from qarma.cli.terminal import notify
from qarma.core.base.errors import InputError, QarmaError


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="qarma-stream", message="qarma %(version)s")
def qarma() -> None:
    """Learn readable rules from events, and warn before a machine fails.

    Start with `qarma demo`, or with `qarma inspect FILE` for data of your own.
    """


for _command in (
    alerts.alerts,
    backtest.backtest,
    check.check,
    decide.acknowledge,
    decide.add_rule,
    decide.approve,
    decide.disable,
    decide.enable,
    decide.pin,
    decide.rollback,
    decide.snooze,
    decide.unpin,
    decide.unsnooze,
    demo.demo,
    estimate.estimate,
    estimate.recommend,
    generate.generate,
    inspect.inspect,
    mine.mine,
    produce.produce,
    rules.remine,
    rules.rules,
    serve.compile_kernels,
    serve.serve,
    status.candidate,
    status.decisions,
    status.sets,
    status.status,
    topics.topics,
):
    qarma.add_command(_command)


def main() -> None:
    # As with Ctrl-C, so that workers are stopped and no half-written file stays.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    logging.getLogger().addHandler(logging.NullHandler())
    try:
        with qarma.make_context("qarma", sys.argv[1:] or ["--help"]) as context:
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


def _silence_output() -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _fail(message: str, status: int) -> NoReturn:
    notify(f"error: {message}")
    sys.exit(status)
