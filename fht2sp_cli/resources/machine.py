"""What this process may use: processors, memory (control groups included) and a disk for scratch files."""

import functools
import os
import re
from collections.abc import Iterator

from fht2sp_cli.errors import Argument, ResourceError
from fht2sp_cli.resources.limits import MAX_THREADS, MIB

_MEMORY_BACKED = {"tmpfs", "ramfs"}
_LIMITS = {  # of a control group, each with the kinds of memory in use that the system cannot take back
    "memory.max": ("anon", "shmem"),
    "memory.high": ("anon", "shmem"),  # above it, a process is slowed almost to a halt
    "memory.limit_in_bytes": ("total_rss", "total_shmem"),
}


def _read(path: str) -> str:
    try:
        with open(path, errors="replace") as file:
            return file.read()
    except OSError:
        return ""


def _field(path: str, name: str) -> int | None:
    """The number after `name` in a file of named lines, such as /proc/meminfo."""
    match = re.search(rf"^{name}:?\s+(\d+)", _read(path), re.MULTILINE)
    return int(match[1]) if match else None


def _upwards(path: str) -> Iterator[str]:
    """A path and the folders above it, the nearest first."""
    yield path
    while (above := os.path.dirname(path)) != path:
        yield (path := above)


def _control_groups(controller: str, root: str) -> Iterator[str]:
    """The folders of this process's control group and its ancestors, in versions 1 and 2."""
    for line in _read(f"{root}/proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            yield from (f"{root}/sys/fs/cgroup/{controller if controllers else ''}{each}" for each in _upwards(group))


@functools.cache
def processors(root: str = "") -> int:
    """How many threads can run at once."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for group in _control_groups("cpu", root):
        version_1 = " ".join(_read(f"{group}/cpu.cfs_{name}_us") for name in ("quota", "period"))
        if quota := re.match(r"(\d+)\s+(\d+)", _read(f"{group}/cpu.max") or version_1):
            count = min(count, -(-int(quota[1]) // int(quota[2])))
    return max(count, 1)


def default_threads() -> int:
    """As `nproc` counts: OMP_NUM_THREADS or else the processors, but no more than OMP_THREAD_LIMIT."""

    def setting(name: str) -> int:
        match = re.fullmatch(r"\s*([0-9]{1,18})\s*(,.*)?", os.environ.get(name, ""))  # a list is for nested loops
        return int(match[1]) if match else 0

    return min(setting("OMP_NUM_THREADS") or processors(), setting("OMP_THREAD_LIMIT") or MAX_THREADS, MAX_THREADS)


def anonymous_memory() -> int:
    """This process's RssAnon in bytes, or a typical value where the system does not tell."""
    kibibytes = _field("/proc/self/status", "RssAnon")
    return 40 * MIB if kibibytes is None else kibibytes * 1024


def available_memory(root: str = "") -> int:
    """The bytes that this process could still take, by the tightest of the machine and its control groups."""
    kibibytes = _field(f"{root}/proc/meminfo", "MemAvailable")
    available = _physical_memory() // 2 if kibibytes is None else kibibytes * 1024
    for group in _control_groups("memory", root):
        for name, held in _LIMITS.items():
            limit = _read(f"{group}/{name}").strip()
            if limit.isdigit():
                used = sum(_field(f"{group}/memory.stat", each) or 0 for each in held)
                available = min(available, int(limit) - used)
    return max(available, 0)


def _physical_memory() -> int:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return 8192 * MIB


def is_memory_backed(folder: str, root: str = "") -> bool:
    """Whether files in `folder` take up RAM, as they do on tmpfs."""
    kinds = {}
    for line in _read(f"{root}/proc/self/mounts").splitlines():
        _, point, kind = line.split()[:3]
        kinds[point.replace("\\040", " ")] = kind
    return next((kinds[each] for each in _upwards(os.path.realpath(folder)) if each in kinds), "") in _MEMORY_BACKED


def default_scratch_dir() -> str:
    """The first usual place for temporary files that is on a disk."""
    import tempfile

    for folder in (tempfile.gettempdir(), "/var/tmp", "."):
        if os.path.isdir(folder) and os.access(folder, os.W_OK) and not is_memory_backed(folder):
            return folder
    raise ResourceError("no temporary folder on a disk was found for scratch files; give ", Argument("scratch_dir"))
