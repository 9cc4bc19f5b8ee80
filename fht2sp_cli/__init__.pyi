from fht2sp_cli import errors, geometry
from fht2sp_cli.api import (
    backproject,
    clear_plan_cache,
    find_lines,
    plan_cache_info,
    set_plan_cache_size,
    sinogram,
    transform,
)
from fht2sp_cli.errors import DataError, Fht2spError, FileError, ResourceError, UsageError
from fht2sp_cli.geometry import FoundLine, Quadrant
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
    "UsageError",
    "backproject",
    "clear_plan_cache",
    "errors",
    "find_lines",
    "geometry",
    "plan_cache_info",
    "set_plan_cache_size",
    "sinogram",
    "transform",
]
