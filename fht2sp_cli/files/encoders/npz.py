"""NPZ: an array for each quadrant, and the record as text."""

import zipfile
from contextlib import suppress
from typing import IO, BinaryIO

import numpy as np

from fht2sp_cli.files.encoders import npy
from fht2sp_cli.files.encoders.bands import copy_into
from fht2sp_cli.files.encoders.base import Contents, Encoder
from fht2sp_cli.files.frame import Array
from fht2sp_cli.files.planes import Plane

_MEMBER_OVERHEAD = 1024  # bytes of ZIP and NPY headers, at most


class NpzEncoder(Encoder):
    """Planes come page by page but are stored quadrant by quadrant, so some wait in the workspace."""

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        planes = contents.planes
        self._groups: dict[str | None, list[Plane]] = {}
        for plane in planes:
            self._groups.setdefault(plane.quadrant, []).append(plane)
        self._shapes = {quadrant: contents.stack_shape(group) for quadrant, group in self._groups.items()}
        self._waiting = {
            quadrant: contents.workspace.array(shape, self._groups[quadrant][0].dtype, f"writing {contents.name}")
            for quadrant, shape in list(self._shapes.items())[1:]
            if len(shape) == 3
        }
        self._archive: zipfile.ZipFile | None = None
        self._member: IO[bytes] | None = None
        overhead = 4 * len(contents.record) + _MEMBER_OVERHEAD * (len(self._groups) + 1)
        self.size = overhead + sum(plane.nbytes for plane in planes)

    def write(self, file: BinaryIO, index: int, array: Array) -> None:
        contents = self._contents
        plane = contents.planes[index]
        page = index // len(self._groups)
        if index == 0:
            self._archive = zipfile.ZipFile(file, "w")
        if plane.quadrant in self._waiting:
            copy_into(self._waiting[plane.quadrant][page], array, contents.workspace.spare)
        else:
            member = self._member if page and self._member else self._begin_array(plane.quadrant)
            contents.write_values(member, array, plane)
        if index == len(contents.planes) - 1:
            self._finish()

    def close(self) -> None:
        for part in (self._member, self._archive):
            if part is not None:
                with suppress(OSError, ValueError):
                    part.close()
        self._waiting.clear()

    def _finish(self) -> None:
        for quadrant, stack in self._waiting.items():
            member = self._begin_array(quadrant)
            for values, plane in zip(stack, self._groups[quadrant], strict=True):
                self._contents.write_values(member, values, plane)
        with self._begin("record") as member:
            np.lib.format.write_array(member, np.array(self._contents.record), allow_pickle=False)
        assert self._archive is not None
        self._archive.close()

    def _begin_array(self, quadrant: str | None) -> IO[bytes]:
        member = self._begin("image" if quadrant is None else "hough" if len(self._groups) == 1 else quadrant)
        member.write(npy.header(self._shapes[quadrant], self._groups[quadrant][0].dtype))
        return member

    def _begin(self, key: str) -> IO[bytes]:
        assert self._archive is not None
        if self._member is not None:
            self._member.close()
        self._member = self._archive.open(zipfile.ZipInfo(f"{key}.npy"), "w", force_zip64=True)
        return self._member
