"""How far the kernel is from the hardware's limit, in vector loads a second on one thread."""

import ctypes
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.measure import print_table, race, random_image
from fht2sp_cli import native, transform
from fht2sp_cli.engine.runner import NativeRunner

PATHS = {"avx512": (64, ["-mavx512bw"]), "avx2": (32, ["-mavx2"]), "baseline": (16, [])}
TABLE_BYTES, ROW_BYTES, ROWS = 192 << 10, 1024, 1 << 20


def bare_loop(folder: str, vector: int, flags: list[str], alignment: int) -> partial:
    library = Path(folder, f"row_sums_{vector}_{alignment}.so")
    source = Path(__file__).with_name("row_sums.c")
    subprocess.run(["cc", "-O3", "-shared", "-fPIC", f"-DVECTOR={vector}", *flags, source, "-o", library], check=True)
    function = ctypes.CDLL(str(library)).sum_rows
    array = np.ctypeslib.ndpointer()
    function.argtypes, function.restype = [array, array, ctypes.c_long, array], None
    memory = np.ones(TABLE_BYTES + 3 * ROW_BYTES, np.uint8)
    memory = memory[-memory.ctypes.data % 64 :]
    places = np.random.default_rng(0).integers(0, TABLE_BYTES // alignment, ROWS, np.uint32) * np.uint32(alignment)
    return partial(function, memory[ROW_BYTES:], places, ROWS, memory)


def loaded_bytes(image: np.ndarray) -> int:
    """What the sums of one transform load, by the kernel's own count for each strip that it runs."""
    with mock.patch.object(NativeRunner, "run", autospec=True) as run:
        transform(image, threads=1)
    return sum(call.args[1].loaded_bytes for call in run.call_args_list)


def rows():
    for path in (name for name in native.AVAILABLE if name in PATHS):
        vector, flags = PATHS[path]
        with tempfile.TemporaryDirectory() as folder, mock.patch.dict("os.environ", FHT2SP_KERNEL=path):
            image = random_image(4096)
            loops = [bare_loop(folder, vector, flags, alignment) for alignment in (2, 64)]
            timings = race([partial(transform, image, threads=1), *loops])
            sizes = loaded_bytes(image), ROWS * ROW_BYTES, ROWS * ROW_BYTES
        ours, *bare = (size / vector / timing.seconds / 1e6 for size, timing in zip(sizes, timings, strict=True))
        yield f"{path}, {vector} bytes", f"{ours:.0f}", *(f"{rate:.0f} ({ours / rate:.0%})" for rate in bare)


def report() -> None:
    header = "Path", "Ours at 4096²", "Bare loop, shifted rows (our share)", "Bare loop, aligned rows (our share)"
    print_table("Millions of vector loads a second", header, rows())
