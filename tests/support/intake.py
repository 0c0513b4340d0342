"""Runs commands and intake inside the test's process, which is far cheaper than a service."""

import json
import shlex
from types import SimpleNamespace
from unittest.mock import patch

from click.testing import CliRunner

from qarma.cli.main import qarma
from qarma.cli.settings import FIELDS, Settings
from qarma.core.histories.loading import make_histories
from qarma.core.histories.segments import unpack_segment
from qarma.core.options import Options
from qarma.stream.intake.batching import Batcher
from qarma.stream.intake.reading import MessageReader
from qarma.stream.intake.vocabulary import Vocabulary
from qarma.stream.kafka import user_clients
from qarma.stream.kafka.messages import BATCH
from tests.support.tables import as_dictionaries


def run(*arguments, **more):
    return CliRunner().invoke(qarma, list(map(str, arguments)), catch_exceptions=False, **more)


def run_mine(*arguments, **more):
    lines = run("mine", *arguments, "--format", "jsonl", **more).stdout.splitlines()
    return [json.loads(line) for line in lines]


def propose(*arguments):
    """The words of the command that `qarma inspect` proposes, after `qarma`."""
    return read_proposal(run("inspect", *arguments).stdout)


def read_proposal(shown):
    return shlex.split(shown.partition("Start from:\n")[2].splitlines()[0])[1:]


def read_flags(words):
    name, *rest = words
    given = qarma.commands[name].make_context(name, rest).params
    return Settings({n: v for n, v in given.items() if n in FIELDS and v not in (None, ())})


def load(data, said=None, **options):
    notify = print if said is None else said.append
    return as_dictionaries(make_histories(data, Options.of(**options), None, notify))


def message(value, key=None, headers=(), timestamp=1773468000000):
    if not (value is None or isinstance(value, bytes)):
        value = json.dumps(value).encode()
    return SimpleNamespace(
        topic="t", partition=0, key=key, value=value, headers=headers, timestamp=timestamp
    )


def produce(*arguments, said=None):
    """The messages that `qarma produce` hands to Kafka's client."""
    with (
        patch.object(user_clients, "KafkaProducer") as producer,
        patch.object(user_clients, "ensure_topics"),
    ):
        done = run("produce", *arguments)
    if said is not None:
        said += done.stderr.splitlines()
    return [
        message(call.args[1], call.kwargs["key"], call.kwargs["headers"] or ())
        for call in producer.return_value.send.call_args_list
    ]


def take_in(messages, options, schemas=None):
    """What a worker makes of messages: their histories, dead letters and notices."""
    options = Options.of(**options) if isinstance(options, dict) else options
    for offset, each in enumerate(messages):
        each.offset = offset
    reader = MessageReader(options, schemas)
    for schema_id in schemas.find_missing(messages, reader.framed_parts) if schemas else ():
        schemas.fetch(schema_id)
    batcher = Batcher(options, 1, Vocabulary(100_000), reader=reader)
    sent = batcher.pack(messages, 0.0)
    histories = {}
    for batch in (BATCH.unpack(each.value) for each in sent if each.topic == "shards"):
        histories |= as_dictionaries(unpack_segment(batch.segment))
    letters = [json.loads(each.value) for each in sent if each.topic == "dead-letter"]
    errors = [letter["error"] for letter in letters]
    return SimpleNamespace(
        histories=histories, letters=letters, errors=errors, notices=batcher.adviser.notices
    )


def by_entity(histories):
    """{entity: {item: greatest value}}, for tests that need no times."""
    found = {}
    for (entity, *_), cells in histories.items():
        found.setdefault(entity, {}).update(
            {column[0]: high for column, (_, high) in cells.items()}
        )
    return found
