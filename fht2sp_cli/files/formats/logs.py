"""Keeping what the decoders log from the user's screen. No check rests on a record's level, which varies by version."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_LIBRARIES = ("tifffile", "imagecodecs")
_heard: dict[int, list[str]] = {}  # for each thread that is decoding for us
_lock = threading.Lock()


def _intercept(record: logging.LogRecord) -> bool:
    """Keep the records of threads that are decoding for us, and let all others through."""
    messages = _heard.get(threading.get_ident())
    if messages is not None:
        messages.append(record.getMessage())
    return messages is None


@contextmanager
def overheard() -> Iterator[list[str]]:
    """Collect this thread's log messages in place of showing them. Not to be nested."""
    with _lock:
        messages = _heard[threading.get_ident()] = []
        for library in _LIBRARIES:
            logging.getLogger(library).addFilter(_intercept)
    try:
        yield messages
    finally:
        with _lock:
            del _heard[threading.get_ident()]
            if not _heard:  # leave the host's loggers as they were
                for library in _LIBRARIES:
                    logging.getLogger(library).removeFilter(_intercept)
