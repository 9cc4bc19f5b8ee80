"""`transform` on a file."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

from fht2sp_cli import geometry
from fht2sp_cli.files.names import IMAGE_SUFFIXES
from fht2sp_cli.files.options import ReadOptions
from fht2sp_cli.files.read import ImageFile, Page
from fht2sp_cli.files.source import Source
from fht2sp_cli.files.write import Plane
from fht2sp_cli.jobs.operation import Step, Work
from fht2sp_cli.ops import hough
from fht2sp_cli.ops.options import HoughOptions
from fht2sp_cli.resources.workspace import Array, Context


@dataclass(frozen=True)
class Transform:
    options: HoughOptions
    reading: ReadOptions

    command: ClassVar[str] = "transform"
    suffixes: ClassVar[tuple[str, ...]] = IMAGE_SUFFIXES

    def asked(self) -> dict[str, Any]:
        return self.options.as_record() | vars(self.reading)

    def prepare(self, source: Source, context: Context) -> Work:
        options, image = self.options, ImageFile(source, self.reading, context.workspace, context.notify)
        for shape, dtype in dict.fromkeys((page.shape, page.dtype) for page in image.pages):
            hough.check_room(shape, dtype, options, context)
        steps = [Step(page.number, self._planes(page), partial(self._run, image, page)) for page in image.pages]
        widths = [plane.shape[1] for step in steps for plane in step.planes]
        first = image.pages[0]
        facts = options.facts
        if all(page.dtype == first.dtype for page in image.pages):
            facts["input_dtype"] = first.dtype.name  # for `invert` to give back
        if all(page.is_bilevel for page in image.pages):
            facts["input_bits"] = 1
        return Work(steps, first.shape, first.dtype, options.scope, facts, options.method, widths, options.engine)

    def _planes(self, page: Page) -> list[Plane]:
        return [
            Plane(
                page.number,
                quadrant,
                self.options.hough_shape(page.shape, quadrant),
                hough.result_type(page.shape, page.dtype, quadrant, self.options),
            )
            for quadrant in self.options.quadrants
        ]

    def _run(self, image: ImageFile, page: Page, context: Context) -> Iterator[Array]:
        with hough.planning_ahead(page.shape, self.options, context):
            pixels = image.read(page)
        width = max(geometry.oriented_shape(page.shape, quadrant)[0] for quadrant in self.options.quadrants)
        hough.check_finite_sums([pixels], width, self.options)
        return hough.transform(pixels, self.options, context)
