"""Writes rules as text, JSON and CSV. Each condition is written once, however many rules use it."""

from collections.abc import Iterator, Mapping, Sequence

import msgspec
import numpy as np
import orjson

from qarma.core.base.arrays import Floats, Ints, offsets
from qarma.core.base.kernels import kernel
from qarma.core.rules.arrays import MEASURES, RuleArrays
from qarma.core.rules.conditions import Condition
from qarma.core.rules.rendered import RenderedCondition, RenderedRule

NUMBERS = ("count", "antecedent_count", *MEASURES)
CSV_HEADER = ",".join(["id", "text", *NUMBERS]).encode() + b"\n"
_RULES_AT_ONCE = 4096  # enough to make the calls cheap, and few enough for a small buffer
_DECODER = msgspec.json.Decoder(RenderedRule)

_Bytes = np.ndarray
# Texts side by side: piece p is `text[starts[p]:starts[p + 1]]`.
_Pieces = tuple[_Bytes, Ints]


class Renderer:
    """`labels` gives items the names to show, such as titles for film numbers."""

    def __init__(self, rules: RuleArrays, labels: Mapping[str, str] | None = None) -> None:
        self._rules, labels = rules.compacted(), labels or {}
        conditions = [*self._rules.conditions, *(c.condition for c in self._rules.consequents)]
        self._texts = [labelled(condition, labels).text for condition in conditions]
        self._objects = [RenderedCondition.of(condition, labels) for condition in conditions]

    def json_lines(self) -> Iterator[bytes]:
        """Yield JSON Lines, many lines at a time."""
        texts = _join_pieces([orjson.dumps(text)[1:-1] for text in self._texts])
        objects = _join_pieces([msgspec.json.encode(written) for written in self._objects])
        keys = [f',"{name}":'.encode() for name in NUMBERS]
        glue = [b'{"id":"', b'","text":"', b'","if":[', b'],"then":', b"}\n", *keys]
        return self._render_lines(_join_pieces(glue), texts, objects, b"null")

    def csv_lines(self) -> Iterator[bytes]:
        """Yield the rows that follow `CSV_HEADER`. An infinite conviction is empty."""
        texts = _join_pieces([text.replace('"', '""').encode() for text in self._texts])
        glue = [b"", b',"', b'"', b"", b"\n", *[b","] * len(NUMBERS)]
        return self._render_lines(_join_pieces(glue), texts, _join_pieces([]), b"")

    def objects(self) -> list[RenderedRule]:
        return [rule for chunk in self.object_chunks() for rule in chunk]

    def object_chunks(self) -> Iterator[list[RenderedRule]]:
        return map(_DECODER.decode_lines, self.json_lines())

    def _render_lines(
        self, glue: _Pieces, texts: _Pieces, objects: _Pieces, infinity: bytes
    ) -> Iterator[bytes]:
        ids = self._rules.ids
        longest = int(np.diff(texts[1]).max(initial=0) + np.diff(objects[1]).max(initial=0)) + 8
        for first in range(0, len(ids), _RULES_AT_ONCE):
            chunk = self._rules.take(np.arange(first, min(first + _RULES_AT_ONCE, len(ids))))
            numbers = _format_numbers([chunk.measure(name) for name in NUMBERS], infinity)
            hex_ids = ids[first : first + len(chunk)].astype(">u8").tobytes().hex().encode()
            then = (chunk.consequent + len(chunk.conditions)).astype(np.int32)
            room = len(numbers[0]) + len(chunk) * (len(glue[0]) + 16 + longest)
            out = np.empty(room + len(chunk.terms) * longest, np.uint8)
            rules = (chunk.starts, chunk.terms, then, _make_array(hex_ids))
            yield out[: _write(out, rules, glue, texts, objects, numbers)].tobytes()


def labelled(condition: Condition, labels: Mapping[str, str]) -> Condition:
    return condition._replace(item=labels.get(condition.item, condition.item))


def rule_text(antecedent: Sequence[Condition], consequent: Condition) -> str:
    return " and ".join(condition.text for condition in antecedent) + " -> " + consequent.text


def _make_array(text: bytes) -> _Bytes:
    return np.frombuffer(text, np.uint8)


def _join_pieces(texts: Sequence[bytes]) -> _Pieces:
    return _make_array(b"".join(texts)), offsets(np.array(list(map(len, texts)), np.int64))


def _format_numbers(columns: list[Floats], infinity: bytes) -> _Pieces:
    """Write numbers, a column after the other, each with the separator that follows it."""
    counts, measures = np.concatenate(columns[:2]).astype(np.int64), np.concatenate(columns[2:])
    written = b",".join(
        orjson.dumps(array, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1] for array in (counts, measures)
    )
    if infinity != b"null":
        written = written.replace(b"null", infinity)
    text = _make_array(written + b",")
    return text, np.append(0, np.flatnonzero(text == ord(",")) + 1)


_AND, _ARROW = _make_array(b" and "), _make_array(b" -> ")


@kernel
def _write(
    out: _Bytes,
    rules: tuple[Ints, Ints, Ints, _Bytes],
    glue: _Pieces,
    texts: _Pieces,
    objects: _Pieces,
    numbers: _Pieces,
) -> int:
    """Write a line for each rule, with its objects if there are any. Returns the bytes used."""

    def copy(at: int, text: _Bytes, start: int, end: int) -> int:
        for index in range(np.uint64(end - start)):
            out[np.uint64(at) + index] = text[np.uint64(start) + index]
        return at + end - start

    def put(at: int, pieces: _Pieces, piece: int) -> int:
        return copy(at, pieces[0], pieces[1][piece], pieces[1][piece + 1])

    starts, terms, then, ids = rules
    at = 0
    for rule in range(len(then)):
        at = put(copy(put(at, glue, 0), ids, 16 * rule, 16 * rule + 16), glue, 1)
        for index in range(starts[rule], starts[rule + 1]):
            at = put(at, texts, terms[index])
            at = copy(at, _AND, 0, 5) if index + 1 < starts[rule + 1] else copy(at, _ARROW, 0, 4)
        at = put(put(at, texts, then[rule]), glue, 2)
        if len(objects[0]):
            for index in range(starts[rule], starts[rule + 1]):
                at = put(at, objects, terms[index]) + 1
                out[at - 1] = ord(",")
            at = put(put(at - 1, glue, 3), objects, then[rule])
        for column in range(len(glue[1]) - 6):
            at = put(put(at, glue, 5 + column), numbers, column * len(then) + rule) - 1
        at = put(at, glue, 4)
    return at
