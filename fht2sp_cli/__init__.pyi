from fht2sp_cli import errors, geometry
from fht2sp_cli.api import (
    backproject,
    clear_plan_cache,
    find_center,
    find_lines,
    find_skew,
    invert,
    plan_cache_info,
    reconstruct,
    set_plan_cache_size,
    sinogram,
    transform,
)
from fht2sp_cli.errors import DataError, Fht2spError, FileError, ResourceError, UsageError
from fht2sp_cli.geometry import FoundLine, Quadrant, Skew
from fht2sp_cli.ops.lines.options import Find
from fht2sp_cli.ops.options import Op
from fht2sp_cli.ops.slice_options import Filter
from fht2sp_cli.patterns import Algorithm

__version__: str
__all__ = [
    "Algorithm",
    "DataError",
    "Fht2spError",
    "FileError",
    "Filter",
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
    "find_center",
    "find_lines",
    "find_skew",
    "geometry",
    "invert",
    "plan_cache_info",
    "reconstruct",
    "set_plan_cache_size",
    "sinogram",
    "transform",
]
