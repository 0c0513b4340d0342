"""Compiles kernels with numba, once, and caches them wherever it can write."""

import os
import tempfile
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import entrypoints, event
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.extending import intrinsic, is_jitted

from qarma.core.base.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It runs without the GIL."""
    dispatcher = numba.njit(nogil=True)(function)
    if is_jitted(dispatcher):  # not under NUMBA_DISABLE_JIT
        dispatcher._cache = _open_cache(dispatcher)  # noqa: SLF001 (numba has no public way)
    return cast(Function, dispatcher)


def step(function: Function) -> Function:
    """Compile a part of a kernel that allocates nothing.

    Without numba's runtime it does no reference counting, which would otherwise cost more than
    the work itself in a function that takes a tuple of arrays.
    """
    return cast(Function, numba.njit(nogil=True, _nrt=False, forceinline=True)(function))


def prepare_kernels() -> None:
    """Do now what would delay the first call of a kernel by a tenth of a second."""
    entrypoints.init_all()
    rtsys.initialize(cpu_target.target_context)
    import_module("numba.np.arrayobj")  # the cached code of any kernel with arrays names it
    import_module("numpy.ma")  # numba asks whether an array is a masked one


def _open_cache(dispatcher: Any) -> KernelCache:
    try:
        # numba tries the install folder, then the user's cache folder.
        return KernelCache(dispatcher)
    except RuntimeError:
        numba.config.CACHE_DIR = _make_private_folder()
        return KernelCache(dispatcher)


def _make_private_folder() -> str:
    folder = Path(tempfile.gettempdir(), f"qarma-kernels-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    # The cache holds code, so a folder that another user made is not to be trusted.
    return str(folder) if folder.lstat().st_uid == os.getuid() else tempfile.mkdtemp()


class _Compiler(event.Listener):  # type: ignore[misc]
    """Follows numba, so that a command can say why it is slow. Loading a cache does not count."""

    def __init__(self) -> None:
        self.on_first_start: Callable[[], None] | None = None
        self._depth = 0  # numba's lock lets one thread compile at a time

    @property
    def is_busy(self) -> bool:
        return self._depth > 0

    def on_start(self, _event: Any) -> None:
        self._depth += 1
        announce, self.on_first_start = self.on_first_start, None
        if announce:
            announce()

    def on_end(self, _event: Any) -> None:
        self._depth -= 1


compiler = _Compiler()
event.register("numba:compile", compiler)


def _popcount(_context: Any, _word: Any) -> Any:
    def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return numba.int64(numba.uint64), generate


popcount: Callable[[np.uint64], int] = intrinsic(_popcount)
