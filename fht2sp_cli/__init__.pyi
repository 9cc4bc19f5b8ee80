from fht2sp_cli import errors, geometry
from fht2sp_cli.api import (
    backproject,
    clear_plan_cache,
    find_lines,
    find_skew,
    plan_cache_info,
    set_plan_cache_size,
    sinogram,
    transform,
)
from fht2sp_cli.errors import DataError, Fht2spError, FileError, ResourceError, UsageError
from fht2sp_cli.geometry import FoundLine, Quadrant, Skew
from fht2sp_cli.ops.lines.options import Find
from fht2sp_cli.ops.options import Op
from fht2sp_cli.patterns import Algorithm

__version__: str
__all__ = [
    "Algorithm",
    "DataError",
    "Fht2spError",
    "FileError",
    "Find",
    "FoundLine",
    "Op",
    "Quadrant",
    "ResourceError",
    "Skew",
    "UsageError",
    "backproject",
    "clear_plan_cache",
    "errors",
    "find_lines",
    "find_skew",
    "geometry",
    "plan_cache_info",
    "set_plan_cache_size",
    "sinogram",
    "transform",
]
