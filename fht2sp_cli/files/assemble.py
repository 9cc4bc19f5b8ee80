"""Putting the pieces of a frame together as one upright grey image, a band at a time."""

from fht2sp_cli.files.frame import Array, Frame
from fht2sp_cli.files.grey import Converter
from fht2sp_cli.files.source import Source
from fht2sp_cli.resources.workspace import Workspace

_BAND = 1 << 16  # pixels: the temporaries of a band stay in cache, and within the smallest budget


def assemble(source: Source, frame: Frame, convert: Converter, workspace: Workspace) -> Array:
    with source.decoding():
        image = workspace.array((frame.height, frame.width), convert.dtype, f"the image in {source.name}")
        for top, left, samples in frame.pieces(workspace):
            height, width = samples.shape[:2]
            target = image[top : top + height, left : left + width]
            rows = max(_BAND // width, 1)
            for row in range(0, height, rows):
                target[row : row + rows] = convert(samples[row : row + rows])
    return frame.upright(image)
