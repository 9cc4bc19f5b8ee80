"""From a file to the rows of its table, and its overlay."""

from typing import Any

from fht2sp_cli.files.names import input_name
from fht2sp_cli.files.options import ReadOptions
from fht2sp_cli.files.read import read_image
from fht2sp_cli.files.write import write_picture
from fht2sp_cli.lines.found import FoundLine, describe
from fht2sp_cli.lines.overlay import draw
from fht2sp_cli.lines.request import Request
from fht2sp_cli.lines.search import search
from fht2sp_cli.resources.context import Context

COLUMNS = FoundLine._fields
_NAMES = {"bright": "bright lines", "dark": "dark lines", "edges": "edges"}
_ENCODER_BYTES = 11  # for each pixel: the encoder's own copies of the overlay


def lines_of_file(
    source: str, overlay: str | None, request: Request, reading: ReadOptions, context: Context
) -> list[dict[str, Any]]:
    image = read_image(source, reading, context.workspace, context.notify)
    if overlay is not None:
        context.workspace.require(image.size * _ENCODER_BYTES, "writing the overlay")
    kind, segments = search(image, request, context)
    if request.find == "auto":
        outcome = f"looked for {_NAMES[kind]} (--find {kind})" if segments else "no bright lines, dark lines or edges"
        context.notify(f"{input_name(source)}: {outcome}")
    if overlay is not None:
        write_picture(overlay, draw(image, segments, context.workspace))
    return [{"file": source, **describe(segment, image.shape)._asdict()} for segment in segments]
