"""Builds the C kernel. It is optional: where it cannot be compiled, the package runs on NumPy."""

from pathlib import Path

from setuptools import Extension, setup

NATIVE = Path("fht2sp_cli/native")
FLAGS = ["-O3", "-g1", "-std=gnu11", "-ffp-contract=off", "-fvisibility=hidden", "-Wall", "-Wextra"]

setup(
    ext_modules=[
        Extension(
            "fht2sp_cli.native._kernel",
            sources=sorted(path.as_posix() for path in NATIVE.glob("*.c")),
            depends=sorted(path.as_posix() for path in NATIVE.glob("*.h")),
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            extra_compile_args=FLAGS,
            py_limited_api=True,
            optional=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
