"""`lines` on a file: the rows of its table, and its overlay."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

from fht2sp_cli.files.names import IMAGE_SUFFIXES
from fht2sp_cli.files.options import ReadOptions
from fht2sp_cli.files.read import ImageFile, Page
from fht2sp_cli.files.source import Source
from fht2sp_cli.files.tables import Row
from fht2sp_cli.files.write import write_picture
from fht2sp_cli.jobs.operation import Step, Work
from fht2sp_cli.ops.lines.found import found_line
from fht2sp_cli.ops.lines.options import LineOptions
from fht2sp_cli.ops.lines.overlay import draw
from fht2sp_cli.ops.lines.search import search
from fht2sp_cli.resources.workspace import Context

_NAMES = {"bright": "bright lines", "dark": "dark lines", "edges": "edges"}
_ENCODER_BYTES = 11  # for each pixel: the encoder's own copies of the overlay


@dataclass(frozen=True)
class Lines:
    options: LineOptions
    reading: ReadOptions
    overlay: str | None = None

    command: ClassVar[str] = "lines"
    suffixes: ClassVar[tuple[str, ...]] = IMAGE_SUFFIXES

    def asked(self) -> dict[str, Any]:
        return {"find": self.options.find, "top": self.options.top, **vars(self.reading)}

    def prepare(self, source: Source, context: Context) -> Work:
        image = ImageFile(source, self.reading, context.workspace, context.notify)
        pages = image.pages if self.overlay is None else [image.only_page()]
        steps = [Step(page.number, (), partial(self._run, image, page)) for page in pages]
        return Work(steps, pages[0].shape, pages[0].dtype, "lines")

    def _run(self, image: ImageFile, page: Page, context: Context) -> list[Row]:
        pixels = image.read(page)
        if self.overlay is not None:
            context.workspace.require(pixels.size * _ENCODER_BYTES, "writing the overlay")
        kind, segments = search(pixels, self.options, context)
        if self.options.find == "auto":
            outcome = (
                f"looked for {_NAMES[kind]} (--find {kind})" if segments else "no bright lines, dark lines or edges"
            )
            context.notify(f"{image.name_of(page.number)}: {outcome}")
        if self.overlay is not None:
            write_picture(self.overlay, draw(pixels, segments, context.workspace))
        return [found_line(segment, page.shape)._asdict() for segment in segments]
