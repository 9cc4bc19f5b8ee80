"""What every output format has to offer."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import IO, BinaryIO

from fht2sp_cli.errors import UsageError
from fht2sp_cli.files.encoders.bands import bands
from fht2sp_cli.files.frame import Array
from fht2sp_cli.files.planes import Plane
from fht2sp_cli.resources.workspace import Workspace


@dataclass(frozen=True)
class Contents:
    """What is to be written."""

    name: str  # of the file, for messages
    planes: Sequence[Plane]
    record: str
    workspace: Workspace

    def write_values(self, file: IO[bytes], array: Array, plane: Plane) -> None:
        """Write a plane's values, row by row and little-endian."""
        for band in bands(array, plane.dtype.newbyteorder("<"), self.workspace.spare):
            file.write(band.data.cast("B"))

    def stack_shape(self, planes: Sequence[Plane]) -> tuple[int, ...]:
        """The shape of one array that holds these planes."""
        if len({(plane.shape, plane.dtype) for plane in planes}) > 1:
            raise UsageError(f"{self.name} cannot hold pages of different sizes or types; write .tiff, or give --page")
        return planes[0].shape if len(planes) == 1 else (len(planes), *planes[0].shape)


class Encoder(ABC):
    """Making one checks that the format can hold the planes, and sets `size`."""

    size: int  # bytes of disk space to reserve

    @abstractmethod
    def write(self, file: BinaryIO, index: int, array: Array) -> None:
        """Take the next plane. The file is complete after the last."""

    def close(self) -> None:  # noqa: B027
        """Let go of the file, complete or not."""
