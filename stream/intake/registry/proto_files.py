"""Turns a registry's Protobuf schemas, which are source text or serialized, into descriptors."""

import base64
import re
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import grpc_tools  # noqa: F401 (a missing compiler should show at once, as a missing extra)
from google.protobuf import descriptor_pool
from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from google.protobuf.message import DecodeError

from qarma.core.base.errors import InputError

_OWN_NAME, _META_NAME = "the-schema.proto", "confluent/meta.proto"
_COMMENT = re.compile(r'("[^"\n]*")|//[^\n]*|/\*.*?\*/', re.DOTALL)
_IMPORT = re.compile(r"""\bimport\s+(?:public\s+|weak\s+)?["']([^"']+)["']\s*;""")
_META_OPTION = re.compile(r"\(\s*\.?(?=confluent\.\w+_meta\s*\))")
# Registries print a map's entry as a message with an option that the compiler forbids in a source.
# An option without effect takes its place.
_MAP_ENTRY = re.compile(r"\boption\s+map_entry\b")
_ENTRY_MARK = "no_standard_descriptor_accessor"
_GOOGLE = re.compile(r"google/(protobuf|type|api|rpc)/\w+\.proto")

# A registry takes these for granted, and so lists them under no schema's references.
_DECIMAL = """syntax = "proto3"; package confluent.type;
message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }"""
_META = """syntax = "proto3"; package confluent; import "google/protobuf/descriptor.proto";
message Meta { string doc = 1; map<string, string> params = 2; repeated string tags = 3; }
""" + "".join(
    f"extend google.protobuf.{kind}Options {{ Meta {name}_meta = 1088; }}"
    for kind, name in (
        ("File", "file"),
        ("Message", "message"),
        ("Field", "field"),
        ("Enum", "enum"),
        ("EnumValue", "enum_value"),
    )
)
_CONFLUENT = {
    _META_NAME: _META,
    "confluent/type/decimal.proto": _DECIMAL,
    "confluent/types/decimal.proto": _DECIMAL,
}


def describe_file(text: str, references: dict[str, str]) -> tuple[FileDescriptorProto, Any]:
    """Return the file with the schema's messages, and a pool with all the types that it uses."""
    files: dict[str, FileDescriptorProto] = {}
    _load(_OWN_NAME, _CONFLUENT | references | {_OWN_NAME: text}, files, set())
    pool = descriptor_pool.DescriptorPool()
    try:
        for file in files.values():
            pool.Add(file)
    except TypeError as error:
        raise InputError(f"the Protobuf schema cannot be used: {error}") from None
    own = files[_OWN_NAME]
    while not own.message_type and own.public_dependency:  # it only passes another file's on
        own = files[own.dependency[own.public_dependency[0]]]
    return own, pool


def name_message(file: FileDescriptorProto, indexes: Sequence[int]) -> str | None:
    """Indexes count the messages that a schema declares, and not those made for its maps.

    Clients that work from descriptors count both. A serialized schema is from one of those, and
    so are indexes that fit no other way.
    """
    is_from_text = file.HasField("source_code_info")
    return (is_from_text and _follow(file, indexes, False)) or _follow(file, indexes, True)


def is_printed_map_entry(options: Any) -> bool:
    return bool(getattr(options, _ENTRY_MARK))


def _follow(file: FileDescriptorProto, indexes: Sequence[int], counts_maps: bool) -> str | None:
    names, types = [file.package], file.message_type
    for index in indexes:
        counted = [each for each in types if counts_maps or not each.options.map_entry]
        if not 0 <= index < len(counted) or counted[index].options.map_entry:
            return None
        names.append(counted[index].name)
        types = counted[index].nested_type
    return ".".join(filter(None, names))


def _load(
    name: str, texts: dict[str, str], files: dict[str, FileDescriptorProto], begun: set[str]
) -> None:
    """Add a file after those that it imports."""
    if name in begun:
        return
    begun.add(name)
    file = _parse_serialized(texts[name]) if name in texts else _find_built_in(name)
    source = "" if file else _make_compilable(texts[name])
    for imported in file.dependency if file else _list_imports(source):
        _load(imported, texts, files, begun)
    files[name] = file or _compile(source, list(files.values()))
    files[name].name = name


def _list_imports(source: str) -> list[str]:
    return _IMPORT.findall(_COMMENT.sub(lambda found: found[1] or " ", source))


def _make_compilable(source: str) -> str:
    """A registry's parser takes more than the compiler does. Every line keeps its number."""
    source = _MAP_ENTRY.sub(f"option {_ENTRY_MARK}", source)
    # The leading dot keeps the name from being sought in a package such as `io.confluent`.
    source, uses = _META_OPTION.subn("(.", source)
    if uses and _META_NAME not in _list_imports(source):
        source += f'\nimport "{_META_NAME}";'
    return source


def _parse_serialized(text: str) -> FileDescriptorProto | None:
    try:
        return FileDescriptorProto.FromString(base64.b64decode(text, validate=True))
    except (ValueError, DecodeError):
        return None


def _find_built_in(name: str) -> FileDescriptorProto:
    try:
        if _GOOGLE.fullmatch(name):
            module = import_module(name.removesuffix(".proto").replace("/", ".") + "_pb2")
            return FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb)
    except ImportError:
        pass
    raise InputError(f"the Protobuf schema imports {name!r}, which is not among its references")


def _compile(text: str, imports: list[FileDescriptorProto]) -> FileDescriptorProto:
    """The compiler gets a process of its own, since it writes its errors straight to stderr."""
    with tempfile.TemporaryDirectory(prefix="qarma-proto-") as temporary:
        folder = Path(temporary)
        (folder / _OWN_NAME).write_text(text, encoding="utf-8", errors="replace")
        (folder / "in").write_bytes(FileDescriptorSet(file=imports).SerializeToString())
        flags = ["--proto_path=.", "--descriptor_set_in=in", "--descriptor_set_out=out"]
        flags += ["--include_source_info", _OWN_NAME]
        code = "import sys; from grpc_tools import protoc; sys.exit(protoc.main(sys.argv))"
        done = subprocess.run(
            [sys.executable, "-c", code, *flags],
            cwd=folder,
            capture_output=True,
        )
        if done.returncode:
            said = " ".join(done.stderr.decode(errors="replace").split())[:300]
            raise InputError(f"the Protobuf schema cannot be compiled: {said}")
        return FileDescriptorSet.FromString((folder / "out").read_bytes()).file[0]
