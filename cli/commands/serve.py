import os
import sys
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

import click

from qarma.cli.settings import Settings, with_settings
from qarma.cli.terminal import notify, progress_bar
from qarma.core.base.errors import InputError, QarmaError
from qarma.core.files.options import LabelOptions
from qarma.core.options import Options
from qarma.stream.access import address
from qarma.stream.kafka.options import DEFAULT_BROKER
from qarma.stream.settings import ServiceOptions

_COMPILING = "compiling, which happens only once; the first remine will take longer too"


@click.command()
@with_settings(ServiceOptions, Options, LabelOptions)
@click.option(
    "--embedded-port",
    type=click.IntRange(0, 65535),
    default=address(DEFAULT_BROKER).port,
    metavar="PORT",
    help="The embedded broker's port. If it is taken or 0, a free one is used. [default: 9092]",
)
def serve(settings: Settings, embedded_port: int) -> None:
    """Run the service, which learns from events and sends alerts.

    It reads events from Kafka, learns rules as they come, and writes alerts back to Kafka. It
    shows both on a web page, and runs until Ctrl-C. Give it the settings of your backtest.

    \b
    Example:
      qarma serve --target 'class>=10'
    """
    service, options = settings.get(ServiceOptions), settings.get(Options)
    options = replace(options, target=options.served_targets)
    service.client_arguments()  # refuses bad credentials before anything starts
    service.registry_login()

    from qarma.core.base.kernels import compiler
    from qarma.state.database import Database
    from qarma.stream import service as worker
    from qarma.stream.governance.deployment import load_deployment
    from qarma.stream.kafka.embedded import embedded_broker, free_port
    from qarma.stream.logs import set_up_logging

    saved = load_deployment(service.rules, options) if service.rules else None
    labels = {}
    if settings.get(LabelOptions).labels:
        from qarma.cli import loading

        labels = loading.load_labels(settings)
    log, folder, status = set_up_logging(service.log_format), Path(service.data_dir), 0
    compiler.on_first_start = lambda: log.info(_COMPILING)
    try:
        with ExitStack() as parts:
            database = parts.enter_context(closing(Database(folder)))
            if service.broker is None:
                broker = parts.enter_context(
                    embedded_broker(folder / "broker", free_port(embedded_port))
                )
                log.info("the embedded broker is at %s; it is for trials only", broker)
                service = replace(service, broker=broker)
            worker.serve(service, options, database, labels, saved)
    except QarmaError as error:
        log.error("%s", error)
        status = 2 if isinstance(error, InputError) else 1
    except Exception:
        log.exception("stopped by an unexpected error; nothing is lost, so start again")
        status = 1
    sys.stderr.flush()
    os._exit(status)  # Faust's threads would wait for a broker that may be down


@click.command("compile")
def compile_kernels() -> None:
    """Compile qarma's inner loops now, not at their first use.

    Each installation compiles them once. Run this in an image, so that its first start is quick.

    \b
    Example:
      qarma compile
    """
    from qarma.stream.shards import compiling

    stages = {
        "mining and alerts": compiling.compile_learning_kernels,
        "derived items": compiling.compile_window_kernels,
        "unusual readings": compiling.compile_unusual_kernels,
        "large data": compiling.compile_piece_kernels,
        "the service": compiling.compile_agent_kernels,
        "baskets": compiling.compile_basket_kernels,
    }
    with progress_bar("compiling") as meter:
        for number, (purpose, compile_stage) in enumerate(stages.items(), 1):
            meter.what = f"step {number} of {len(stages)}, for {purpose}"
            compile_stage()
    notify("the kernels are ready")
