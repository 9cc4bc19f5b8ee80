"""Catching what tifffile and imagecodecs log, which is at times their only sign of a damaged file."""

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from fht2sp_cli.files.names import printable
from fht2sp_cli.files.source import Source

_thread = threading.local()


def _intercept(record: logging.LogRecord) -> bool:
    """Keep the records of threads that are decoding for us, and let all others through."""
    errors: list[str] | None = getattr(_thread, "errors", None)
    if errors is not None and record.levelno >= logging.ERROR:
        errors.append(record.getMessage())
    return errors is None


for _library in ("tifffile", "imagecodecs"):
    logging.getLogger(_library).addFilter(_intercept)


@contextmanager
def logged_errors_raised(source: Source) -> Iterator[None]:
    """Silence this thread's log records, and refuse the file if one of them is an error."""
    outer = getattr(_thread, "errors", None)
    errors: list[str] = []
    _thread.errors = errors
    try:
        yield
    finally:
        _thread.errors = outer
    if errors:
        raise source.damaged(printable(re.sub(r"<tifffile[^>]*> ?", "", errors[0])[:160]))
