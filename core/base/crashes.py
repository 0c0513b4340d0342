"""Makes a process that dies of a signal say where it was, and puts that into words."""

import faulthandler
import re
import signal
from contextlib import suppress

# `faulthandler.enable` covers SIGSEGV, SIGBUS, SIGILL, SIGFPE and SIGABRT.
_OTHER_FATAL_SIGNALS = (
    signal.SIGALRM,
    signal.SIGHUP,
    signal.SIGQUIT,
    signal.SIGSYS,
    signal.SIGTERM,
    signal.SIGTRAP,
    signal.SIGUSR1,
    signal.SIGUSR2,
    signal.SIGXCPU,
)
_MOST_FRAMES = 30  # the words travel in every heartbeat
_FRAME = re.compile(r'^  File "(.*)", line (\S+) in (.*)$', re.MULTILINE)


def trace_fatal_signals(descriptor: int) -> None:
    """Have every thread's traceback written there. A signal that is handled or ignored stays so."""
    faulthandler.enable(descriptor)
    for number in _OTHER_FATAL_SIGNALS:
        if signal.getsignal(number) is signal.SIG_DFL:
            faulthandler.register(number, descriptor, chain=True)


def describe_death(status: int, last_words: str) -> str:
    """One line, from a process's return code and from what it wrote to that descriptor."""
    if status >= 0:
        return ": ".join(filter(None, [f"exited with status {status}", *last_words.splitlines()]))
    how = f"was killed by signal {-status}"
    with suppress(ValueError):
        how += f" ({signal.Signals(-status).name})"
    if -status == signal.SIGKILL:  # which leaves no traceback, and is how Linux frees memory
        return f"{how}; if it ran out of memory, lower --max-memory"
    threads = [part for part in reversed(last_words.split("\n\n")) if _FRAME.search(part)]
    current = [thread for thread in threads if thread.startswith("Current thread")]
    # The main thread is the first, and says what work this was. If a library's own thread crashed,
    # none is current, and any may have called that library.
    shown = dict.fromkeys([*current, threads[0]] if current else threads[:3])
    if traceback := "; another thread: ".join(map(_describe_stack, shown)):
        return f"{how}; its Python traceback, most recent call first: {traceback}"
    return how


def _describe_stack(thread: str) -> str:
    frames = _FRAME.findall(thread)[:_MOST_FRAMES]
    return " < ".join(f"{name} ({path}:{line})" for path, line, name in frames)
