"""Catching what tifffile and imagecodecs log, which is at times their only sign of a damaged file."""

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from fht2sp_cli.files.names import printable
from fht2sp_cli.files.source import Source

_LIBRARIES = ("tifffile", "imagecodecs")
_errors: dict[int, list[str]] = {}  # for each thread that is decoding for us
_lock = threading.Lock()


def _intercept(record: logging.LogRecord) -> bool:
    """Keep the records of threads that are decoding for us, and let all others through."""
    errors = _errors.get(threading.get_ident())
    if errors is not None and record.levelno >= logging.ERROR:
        errors.append(record.getMessage())
    return errors is None


@contextmanager
def logged_errors_raised(source: Source) -> Iterator[None]:
    """Silence this thread's log records, and refuse the file if one of them is an error. Not to be nested."""
    with _lock:
        errors = _errors[threading.get_ident()] = []
        for library in _LIBRARIES:
            logging.getLogger(library).addFilter(_intercept)
    try:
        yield
    finally:
        with _lock:
            del _errors[threading.get_ident()]
            if not _errors:  # leave the host's loggers as they were
                for library in _LIBRARIES:
                    logging.getLogger(library).removeFilter(_intercept)
    if errors:
        raise source.damaged(printable(re.sub(r"<tifffile[^>]*> ?", "", errors[0])[:160]))
