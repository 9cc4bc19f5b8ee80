"""Which kernel does the sums. No NumPy is imported here, so that `--version` is quick."""

import os
from typing import TYPE_CHECKING

from fht2sp_cli.errors import UsageError

if TYPE_CHECKING:
    from fht2sp_cli.engine.runner import Runner

try:
    from fht2sp_cli.engine._kernel import paths

    AVAILABLE = (*paths(), "numpy")
except ImportError:
    AVAILABLE = ("numpy",)


def current() -> str:
    """The fastest kernel that this machine can run, or the one named by the variable FHT2SP_KERNEL."""
    name = os.environ.get("FHT2SP_KERNEL") or AVAILABLE[0]
    if name not in AVAILABLE:
        raise UsageError(f"FHT2SP_KERNEL is {name!r}, but this installation has only {', '.join(AVAILABLE)}")
    return name


def slow_notice() -> str | None:
    """What to tell a user whose sums run on NumPy."""
    if current() != "numpy":
        return None
    cure = "unset FHT2SP_KERNEL" if len(AVAILABLE) > 1 else "reinstall with GCC or Clang present"
    return f"running on the slow NumPy kernel; {cure} for the native one, which gives the same results"


def runner() -> "Runner":
    """The runner on the current kernel."""
    if (name := current()) == "numpy":
        from fht2sp_cli.engine.numpy_runner import NumpyRunner

        return NumpyRunner()
    from fht2sp_cli.engine.native_runner import NativeRunner

    return NativeRunner(name)
