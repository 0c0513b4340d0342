"""Digests of all that decides a kernel's machine code.

They are taken from the code that was imported, since a file may have been replaced since. They
cover the steps and constants of other modules, which numba builds into a kernel, and nothing that
the kernel does not use.
"""

from collections.abc import Callable, Iterator, Sequence
from hashlib import blake2b
from types import CodeType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.extending import is_jitted


def digest_source(dispatcher: Any) -> str:
    libraries = [library.__version__ for library in (numba, llvmlite, np)]
    return _digest([*libraries, *_describe(dispatcher, (), set())])


def digest_call(signature: Sequence[Any], codegen: Any) -> str:
    """Stands for the types of the arguments, and for the processor."""
    settings = (codegen.magic_tuple(), numba.config.BOUNDSCHECK)
    return _digest([repr(settings), *map(_describe_type, signature)])


def _digest(parts: list[str]) -> str:
    return blake2b(repr(parts).encode(), digest_size=10).hexdigest()


def _describe_type(kind: Any) -> str:
    if not isinstance(kind, numba.types.BaseTuple):
        return str(kind)
    # Fields are compiled to positions, and numba's name for a named tuple leaves them out.
    return f"{kind} {getattr(kind, 'fields', ())} {[_describe_type(each) for each in kind]}"


def _describe(value: Any, names: Sequence[str], seen: set[int]) -> Iterator[str]:
    """`names` are the names and attributes in the code that uses this value."""
    if isinstance(value, ModuleType):
        for name in names:
            if name in vars(value):
                yield name
                yield from _describe(vars(value)[name], [n for n in names if n != name], seen)
    elif is_jitted(value):
        yield repr(sorted(value.targetoptions.items()))
        yield from _describe_function(value.py_func, seen)
    elif type(value).__module__ == "numba.core.extending":  # an intrinsic
        yield from _describe_function(value.__wrapped__, seen)
    elif isinstance(value, CodeType):
        yield repr((value.co_code, value.co_names, value.co_varnames, value.co_argcount))
        yield from _describe(value.co_consts, names, seen)
    elif isinstance(value, tuple):
        yield f"{len(value)} {getattr(value, '_fields', ())}"
        for each in value:
            yield from _describe(each, names, seen)
    elif isinstance(value, np.ndarray):
        yield repr((value.dtype, value.shape, value.tobytes()))
    elif isinstance(value, frozenset):
        yield repr(sorted(map(repr, value)))
    elif hasattr(value, "__qualname__"):  # a class, or a function that numba implements
        yield f"{value.__qualname__} {getattr(value, '_fields', ())}"
        yield repr(getattr(value, "_field_defaults", None))
    else:
        yield repr(value)


def _describe_function(function: Callable[..., Any], seen: set[int]) -> Iterator[str]:
    yield f"{function.__module__}.{function.__qualname__}"
    if id(function) in seen:
        return
    seen.add(id(function))
    names, known = sorted(set(_find_names(function.__code__))), function.__globals__
    enclosed = tuple(cell.cell_contents for cell in function.__closure__ or ())
    used = tuple((name, known[name]) for name in names if name in known)
    yield from _describe((function.__code__, function.__defaults__, enclosed, used), names, seen)


def _find_names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _find_names(constant)
