"""The process around the command: it starts and ends quickly, and stops at once for a signal.

A shell loop over small pictures spends most of its time starting Python, so each percent of that counts.
"""

import atexit
import codecs
import gc
import io
import os
import signal
import sys
import threading
import warnings
from contextlib import suppress
from typing import Any


def run() -> None:
    """The entry point."""
    # Nothing here gains from BLAS threads, and starting them slows NumPy's import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if not sys.warnoptions:  # decoders warn of odd metadata, in words for programmers
        warnings.simplefilter("ignore")
    _spell_for_any_encoding()
    _stop_at_once()
    gc.set_threshold(100_000)  # imports make many objects and no garbage; looking for it takes a tenth of their time
    bytes(4 << 20)  # once it has freed such a block, glibc's malloc keeps smaller ones, and need not fault them in anew
    statuses: list[int] = []
    atexit.register(_skip_teardown, statuses)  # first, so that it runs after the libraries' own handlers
    try:
        _main_in_a_large_frame()
    except SystemExit as end:
        statuses += [end.code] if isinstance(end.code, int) else []
        raise


def _main_in_a_large_frame() -> None:
    """CPython keeps frames in blocks of 16 KiB, and unmaps a block whenever its last frame returns. Nested imports
    cross such a border hundreds of times. A large frame gets a block with room for all the others.
    """

    def call() -> None:
        from fht2sp_cli.cli.main import main

        main(prog_name="fht2sp", windows_expand_args=False)

    call.__code__ = call.__code__.replace(co_stacksize=1 << 13)
    call()


def _skip_teardown(statuses: list[int]) -> None:
    """End without freeing every object. All outputs are closed by now; a failure to flush is left to Python."""
    with suppress(OSError, ValueError):
        for stream in filter(None, (sys.stdout, sys.stderr)):
            stream.flush()
        if statuses:
            os._exit(statuses[0])


def _spell_for_any_encoding() -> None:
    """Where the locale lacks a sign of our help or messages, write it in ASCII instead of failing."""
    spellings = {"λ": "lambda", "θ": "theta", "×": "x", "°": " deg", "–": "-", "·": "*", "²": "^2", "³": "^3"}

    def spell(error: Any) -> tuple[str, int]:
        sign = error.object[error.start]
        return spellings.get(sign, ascii(sign)[1:-1]), error.start + 1

    codecs.register_error("fht2sp", spell)
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper) and not stream.encoding.lower().startswith("utf"):
            stream.reconfigure(errors="fht2sp")


def _stop_at_once() -> None:
    """Make Ctrl-C, SIGTERM and SIGHUP end the process, whatever it is doing. No other thread may have started.

    Python runs a signal handler only when the main thread comes back from C, which decoding a huge file can delay
    for seconds. So the signals are blocked, and a thread waits for them. Nothing needs unwinding: scratch files have
    no names, and an output takes its name only when it is whole.
    """
    if not hasattr(signal, "pthread_sigmask"):  # Windows, where KeyboardInterrupt has to do
        return
    numbers = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
    stopping = {number for number in numbers if signal.getsignal(number) != signal.SIG_IGN}  # as under nohup
    signal.pthread_sigmask(signal.SIG_BLOCK, stopping)
    for number in stopping:
        signal.signal(number, signal.SIG_DFL)
    threading.Thread(target=_await_signal, args=(stopping,), name="signals", daemon=True).start()


def _await_signal(stopping: set[signal.Signals]) -> None:
    """Clean up, and die of the signal: a shell stops its loop only for a child that did."""
    number = signal.sigwait(stopping)
    try:
        if atomic := sys.modules.get("fht2sp_cli.files.atomic"):
            atomic.discard_unfinished(for_good=True)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, stopping)
        with suppress(OSError):
            os.write(2, b"\n" * os.isatty(2) + b"fht2sp: interrupted\n")
    finally:
        signal.raise_signal(number)
        os._exit(128 + number)  # the first process of a container cannot die of its own signal
