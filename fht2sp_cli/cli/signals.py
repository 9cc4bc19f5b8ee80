"""Ctrl-C, SIGTERM and SIGHUP end the process at once, whatever it is doing.

Python runs a signal handler only when the main thread comes back from C, which decoding or mapping a huge
file can delay for seconds. So a thread waits for the signal instead. Nothing needs unwinding: scratch files
have no names, and an output takes its name only when it is whole.
"""

import os
import signal
import socket
import sys
import threading
from contextlib import suppress

from fht2sp_cli.resources.disk import hand_over_nameless_files

_STOPPING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


def stop_at_once() -> None:
    listener, caller = socket.socketpair()
    caller.setblocking(False)
    signal.set_wakeup_fd(caller.detach())
    for number in _STOPPING:
        if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, lambda *_: None)
    threading.Thread(target=_wait, args=(listener,), name="signals", daemon=True).start()


def _wait(listener: socket.socket) -> None:
    while (number := listener.recv(1)[0]) not in _STOPPING:
        pass
    try:
        if atomic := sys.modules.get("fht2sp_cli.files.atomic"):
            atomic.discard_unfinished(for_good=True)
        hand_over_nameless_files()
        with suppress(OSError):
            os.write(2, b"\n" * os.isatty(2) + b"fht2sp: interrupted\n")
    finally:
        os._exit(128 + number)
