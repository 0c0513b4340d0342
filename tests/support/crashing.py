"""Ways for a child process to die."""

import ctypes
import resource
import signal
import threading


def prepare():
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    signal.signal(signal.SIGQUIT, signal.SIG_DFL)  # a shell's background job ignores it


def read_nowhere():
    ctypes.string_at(0)


def wait_deep_down(depth, arrived):
    if depth:
        wait_deep_down(depth - 1, arrived)
    arrived.wait()
    threading.Event().wait()


def die(parent):
    prepare()
    how = parent.recv()
    if how == "by a mistake":
        raise KeyError(how)
    if how == "among many threads":
        arrived = threading.Barrier(31)
        for _ in range(30):
            threading.Thread(target=wait_deep_down, args=(90, arrived), daemon=True).start()
        arrived.wait()
    if isinstance(how, str):
        read_nowhere()
    signal.raise_signal(how)
