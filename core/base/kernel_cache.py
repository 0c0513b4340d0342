"""Keeps compiled kernels on disk, in place of numba's own cache.

numba writes an index and then the numbered file that it points at, so a kill or a second process
between the two leaves it pointing at other code. Here there is no index. A file's name says which
source and arguments it is for, it appears whole or not at all, and it has a checksum.
"""

import pickle
import re
import sys
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from crc32c import crc32c
from numba.core.caching import CompileResultCacheImpl
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from qarma.core.base.errors import InputError
from qarma.core.base.kernel_versions import digest_call, digest_source
from qarma.core.base.whole_files import whole_file

_PYTHON = f"py{sys.version_info.major}{sys.version_info.minor}{sys.abiflags}"
# Also matches half-written files, and numba's own, which earlier releases left.
_FILE_NAME = re.compile(rf"\.?(\w+)\.(\w+)-(\w+)\.{_PYTHON}\.(\w+\.nbc|nbi)")


class KernelCache:
    """The cache of one kernel. numba calls the public methods, with its compiler's lock held.

    Raises `RuntimeError` if numba finds no folder that it can write to.
    """

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher, self._function = dispatcher, dispatcher.py_func
        self._source = Path(self._function.__code__.co_filename)
        self._results = CompileResultCacheImpl(self._function)
        self.cache_path: str = self._results.locator.get_cache_path()

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Returns None for a file that is missing or damaged, and numba then compiles."""
        path = self._locate(signature, context.codegen())
        try:
            content = path.read_bytes()
        except OSError:
            return None
        if content[:4] != _make_checksum(path, content[4:]):
            return None
        # numba's own cache sets the whole compiler up here, which takes a quarter of a second.
        rtsys.initialize(context)
        if b"_numba_hashsecret" in content:  # hashing a text needs symbols that the compiler makes
            context.refresh()
        try:
            return self._results.rebuild(context, pickle.loads(content[4:]))
        except (ImportError, AttributeError):  # the class of an argument has moved
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if not self._results.check_cachable(result):
            return
        path, code = self._locate(signature, result.codegen), dumps(self._results.reduce(result))
        with suppress(OSError, InputError):  # a full disk costs only the next run's time
            path.parent.mkdir(parents=True, exist_ok=True)
            with whole_file(path) as file:
                file.writelines([_make_checksum(path, code), code])
            for other in path.parent.iterdir():
                if other.name.startswith(f".{path.name}") or self._is_outdated(other.name):
                    other.unlink(missing_ok=True)

    @cached_property
    def _version(self) -> str:
        # Not before the first call, since a kernel's steps may be defined below it.
        return digest_source(self._dispatcher)

    def _locate(self, signature: Any, codegen: Any) -> Path:
        kernel = f"{self._source.stem}.{self._function.__name__}-{self._version}"
        return Path(self.cache_path, f"{kernel}.{_PYTHON}.{digest_call(signature, codegen)}.nbc")

    def _is_outdated(self, file_name: str) -> bool:
        """Whether a file is of another version of this kernel, or of a kernel that is gone."""
        if not (match := _FILE_NAME.match(file_name)):
            return False
        module, name, version, _ = match.groups()
        if module != self._source.stem:
            return not self._source.with_stem(module).exists()
        if name != self._function.__name__:
            return name not in self._function.__globals__
        return version != self._version


def _make_checksum(path: Path, code: bytes) -> bytes:
    return crc32c(code, crc32c(path.name.encode())).to_bytes(4, "little")
