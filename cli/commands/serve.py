import os
import sys
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

import click

from qarma.cli.settings import Settings, with_settings
from qarma.cli.terminal import notify
from qarma.core.base.errors import InputError, QarmaError
from qarma.core.files.options import LabelOptions
from qarma.core.options import Options
from qarma.stream.settings import DEFAULT_BROKER, ServiceOptions, address


@click.command()
@with_settings(ServiceOptions, Options, LabelOptions)
@click.option(
    "--embedded-port",
    type=click.IntRange(0, 65535),
    default=address(DEFAULT_BROKER).port,
    metavar="PORT",
    help="Of the embedded broker; if it is taken or 0, a free one. [default: 9092]",
)
def serve(settings: Settings, embedded_port: int) -> None:
    """Run the service: events in, rules and alerts out."""
    service, options = settings.get(ServiceOptions), settings.get(Options)
    service.client_arguments()  # refuses bad credentials before anything starts
    service.registry_login()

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
    """Compile and cache the kernels now, instead of at their first use."""
    from qarma.stream.shards.compiling import (
        compile_agent_kernels,
        compile_basket_kernels,
        compile_remine_kernels,
    )

    compile_remine_kernels()
    compile_agent_kernels()
    compile_basket_kernels()
    notify("the kernels are ready")
