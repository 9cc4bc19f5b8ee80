"""The hot loops in C, and whether they or their NumPy twins run. No NumPy is imported here, so `--version` is quick."""

import os

from fht2sp_cli.errors import UsageError

try:
    from fht2sp_cli.native._kernel import paths

    AVAILABLE = (*paths(), "numpy")
except ImportError:
    AVAILABLE = ("numpy",)


def kernel() -> str:
    """The fastest kernel that this machine can run, or the one named by the variable FHT2SP_KERNEL."""
    name = os.environ.get("FHT2SP_KERNEL") or AVAILABLE[0]
    if name not in AVAILABLE:
        raise UsageError(f"FHT2SP_KERNEL is {name!r}, but this installation has only {', '.join(AVAILABLE)}")
    return name


def slow_notice() -> str | None:
    """What to tell a user whose sums run on NumPy."""
    if kernel() != "numpy":
        return None
    cure = "unset FHT2SP_KERNEL" if len(AVAILABLE) > 1 else "reinstall with GCC or Clang present"
    return f"running on the slow NumPy kernel; {cure} for the native one, which gives the same results"
