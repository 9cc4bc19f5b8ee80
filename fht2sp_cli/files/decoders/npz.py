"""The arrays of an NPZ archive, unpacked piece by piece into the workspace."""

import zipfile
from collections.abc import Iterator

import numpy as np

from fht2sp_cli.files.decoders import npy
from fht2sp_cli.files.frame import Array, Piece
from fht2sp_cli.files.source import Source
from fht2sp_cli.resources.sizes import MIB
from fht2sp_cli.resources.workspace import Workspace

_LONGEST_TEXT = 64 * MIB


class Npz:
    def __init__(self, source: Source) -> None:
        self._source = source
        try:
            self._archive = zipfile.ZipFile(source.stream())
        except zipfile.BadZipFile as error:
            raise source.damaged("the archive's index is missing") from error
        self._stacks: dict[str, Array] = {}
        self.headers: dict[str, npy.Header] = {}
        for member in self._archive.infolist():
            if member.filename.endswith(".npy"):
                with self._archive.open(member) as stream:
                    header = npy.read_header(stream, source)
                if header.dtype.kind != "O" and header.offset + header.nbytes != member.file_size:
                    raise source.damaged("an array is not of its declared size")
                self.headers[member.filename.removesuffix(".npy")] = header

    def text(self, key: str) -> str:
        header = self.headers[key]
        if header.dtype.kind != "U" or header.shape or header.nbytes > _LONGEST_TEXT:
            raise self._source.damaged(f"its {key} is not text")
        return str(header.view(self._archive.read(f"{key}.npy"), header.offset))

    def pieces(self, key: str, page: int, workspace: Workspace) -> Iterator[Piece]:
        """One page of an array. A stack is unpacked once, and kept for its other pages."""
        array = self._stacks[key] if key in self._stacks else self._unpack(key, workspace)
        if array.ndim == 3:
            self._stacks[key] = array
            array = array[page]
        yield Piece(0, 0, array[..., np.newaxis])

    def _unpack(self, key: str, workspace: Workspace) -> Array:
        header = self.headers[key]
        buffer = workspace.array((header.nbytes,), np.uint8, f"unpacking {self._source.name}")
        with self._archive.open(f"{key}.npy") as stream:
            stream.read(header.offset)
            for start in range(0, header.nbytes, MIB):
                buffer[start : start + MIB] = np.frombuffer(stream.read(MIB), np.uint8)
        return header.view(buffer, 0)
