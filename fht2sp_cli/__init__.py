"""The Hough (discrete Radon) transform, fast and accurate, for images of any shape.

The functions load on first use, so that the command line starts without NumPy.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fht2sp_cli.api import backproject, find_lines, sinogram, transform

__version__ = "0.1.0"
__all__ = ["backproject", "find_lines", "sinogram", "transform"]


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(importlib.import_module("fht2sp_cli.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
