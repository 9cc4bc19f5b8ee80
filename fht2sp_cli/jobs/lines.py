"""`lines` on a file: the rows of its table, and its overlay."""

from dataclasses import dataclass

from fht2sp_cli.files.guard import Origin
from fht2sp_cli.files.options import ReadOptions
from fht2sp_cli.files.read import ImageFile, Page, read_image
from fht2sp_cli.files.tables import Row
from fht2sp_cli.files.write import write_picture
from fht2sp_cli.jobs.operation import PageByPage, Work
from fht2sp_cli.ops.lines.options import LineOptions
from fht2sp_cli.ops.lines.overlay import draw
from fht2sp_cli.ops.lines.picture import as_mask
from fht2sp_cli.ops.lines.search import search
from fht2sp_cli.resources.workspace import Context, ignore

_NAMES = {"bright": "bright lines", "dark": "dark lines", "edges": "edges"}
_SQUARE = 0.01  # of the ratio of a pixel's sides
_NOTHING = "no bright lines, dark lines or edges"
_ENCODER_BYTES = 11  # for each pixel: the encoder's own copies of the overlay


@dataclass(frozen=True)
class Lines(PageByPage):
    options: LineOptions
    mask: str | None = None
    overlay: str | None = None

    command = "lines"

    def describe(self, image: ImageFile, context: Context) -> Work:
        if self.overlay is not None:
            image.only_page()
        return super().describe(image, context)

    def run(self, image: ImageFile, page: Page, context: Context) -> list[Row]:
        pixels, mask = image.read(page), None
        if self.mask is not None:
            mask = as_mask(read_image(self.mask, ReadOptions(), context.workspace, ignore), page.shape, context)
        if self.overlay is not None:
            context.workspace.require(pixels.size * _ENCODER_BYTES, "writing the overlay")
        if abs((aspect := image.printing(page).aspect) - 1) > _SQUARE:
            context.notify(
                f"the pixels of {image.name_of(page.number)} are not square, but {aspect:.3g} times as high as wide; "
                "the angles are those in pixels, not on the paper"
            )
        found = search(pixels, mask, self.options, context)
        del pixels, mask
        if self.options.find == "auto":
            outcome = f"looked for {_NAMES[found.kind]} (--find {found.kind})"
            context.notify(f"{image.name_of(page.number)}: {outcome if found.lines else _NOTHING}")
        if self.overlay is not None:
            drawn = draw(*image.read_colour(page), found, context.workspace)
            write_picture(self.overlay, drawn, Origin(self.command, context.notify))
        return [line._asdict() for line in found.lines]
