"""Which files a batch reads and writes. Anything that would lose data is refused before the work starts."""

import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from fht2sp_cli.errors import Fht2spError, FileError, UsageError
from fht2sp_cli.files.names import STANDARD_STREAM, printable, reason
from fht2sp_cli.files.options import IMAGE_SUFFIXES


class Task(NamedTuple):
    source: str
    target: str


def find_sources(names: Iterable[str]) -> list[str]:
    """The named files, and the images directly inside the named folders. A name given twice counts once."""
    sources: dict[str, str] = {}
    for name in names:
        if name == STANDARD_STREAM:
            raise UsageError("batch needs named files; for a list on standard input, give --from-file -")
        for source in _images_in(name) if name and os.path.isdir(name) else [name]:  # noqa: PTH112 (never raises)
            sources.setdefault(str(Path(source).absolute()), source)
    return list(sources.values())


def _images_in(folder: str) -> Iterator[str]:
    try:
        entries = sorted(Path(folder).iterdir())
    except OSError as error:
        raise FileError(f"cannot list the folder {printable(folder)}: {reason(error)}") from error
    for entry in entries:
        if entry.suffix.lower() in IMAGE_SUFFIXES and not entry.name.startswith(".") and not entry.is_dir():
            yield str(entry)


def without_own_outputs(sources: Sequence[str], folder: str, suffix: str) -> list[str]:
    """Drop the sources that an earlier run wrote for other sources, as a batch beside its inputs leaves them."""
    from fht2sp_cli.files.records import read_record

    targets = {_identity(_target(source, folder, suffix)): source for source in sources if not source.endswith(suffix)}

    def is_output(source: str) -> bool:
        if targets.get(_identity(source), source) != source:
            with suppress(Fht2spError):
                return (read_record(source) or {}).get("command") == "transform"
        return False

    return [source for source in sources if not (source.endswith(suffix) and is_output(source))]


def _target(source: str, folder: str, suffix: str) -> str:
    """`a.png` becomes `folder/a<suffix>`. Only an image's extension is dropped, so `scan.001` stays distinct."""
    path = Path(source)
    return str(Path(folder, (path.stem if path.suffix.lower() in IMAGE_SUFFIXES else path.name) + suffix))


def name_outputs(sources: Sequence[str], folder: str, suffix: str) -> list[Task]:
    tasks: dict[str, Task] = {}
    inputs = {_identity(source): source for source in sources}
    ignores_case = _ignores_case(Path(folder))
    for source in sources:
        task = Task(source, _target(source, folder, suffix))
        first = tasks.setdefault(task.target.casefold() if ignores_case else task.target, task)
        if first is not task:
            raise UsageError(
                f"{printable(first.source)} and {printable(source)} would both become {printable(task.target)}; "
                "rename one, or run them with different --out-dir"
            )
        if (old := _identity(task.target)) and old in inputs:
            raise UsageError(
                f"writing {printable(task.target)} would overwrite the input {printable(inputs[old])}; "
                "give another --out-dir"
            )
    return list(tasks.values())


def make_folder(folder: str) -> None:
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, ValueError) as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else reason(error)
        raise FileError(f"cannot write in {printable(folder)}: {cause}; give another --out-dir") from error


def _identity(path: str) -> tuple[int, int] | None:
    with suppress(OSError, ValueError):
        status = Path(path).stat()
        return status.st_dev, status.st_ino
    return None


def _ignores_case(folder: Path) -> bool:
    """Whether `A` and `a` would be one file there, as they usually are on macOS and Windows."""
    nearest = next((part for part in (folder, *folder.absolute().parents) if _identity(str(part))), folder)
    with suppress(OSError, ValueError), tempfile.NamedTemporaryFile(dir=nearest, prefix=".fht2sp-") as probe:
        return Path(probe.name).with_name(Path(probe.name).name.upper()).exists()
    return False
