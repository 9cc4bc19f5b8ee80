"""`transform` on a file."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from fht2sp_cli import geometry
from fht2sp_cli.files.encoding import Plane
from fht2sp_cli.files.read import ImageFile, Page
from fht2sp_cli.jobs.operation import PageByPage, Work
from fht2sp_cli.ops import hough
from fht2sp_cli.ops.options import HoughOptions
from fht2sp_cli.ops.sum_types import check_finite_sums, result_type
from fht2sp_cli.resources.workspace import Array, Context


@dataclass(frozen=True)
class Transform(PageByPage):
    options: HoughOptions

    command = "transform"

    def asked(self) -> dict[str, Any]:
        return self.options.as_record() | vars(self.reading)

    def describe(self, image: ImageFile, context: Context) -> Work:
        options, facts = self.options, self.options.facts
        for shape, dtype in dict.fromkeys((page.shape, page.dtype) for page in image.pages):
            hough.check_room(shape, dtype, options, context)
        if len({page.dtype for page in image.pages}) == 1:
            facts["input_dtype"] = image.pages[0].dtype.name  # for `invert` to give back
        if all(page.is_bilevel for page in image.pages):
            facts["input_bits"] = 1
        work = super().describe(image, context)
        widths = [plane.shape[1] for step in work.steps for plane in step.planes]
        return work._replace(
            scope=options.scope, facts=facts, method=options.method, widths=widths, engine=options.engine
        )

    def planes(self, page: Page) -> list[Plane]:
        return [
            Plane(
                page.number,
                quadrant,
                self.options.hough_shape(page.shape, quadrant),
                result_type(page.shape, page.dtype, quadrant, self.options),
            )
            for quadrant in self.options.quadrants
        ]

    def run(self, image: ImageFile, page: Page, context: Context) -> Iterator[Array]:
        with hough.planning_ahead(page.shape, self.options, context):
            pixels = image.read(page)
        width = max(geometry.oriented_shape(page.shape, quadrant)[0] for quadrant in self.options.quadrants)
        check_finite_sums([pixels], width, self.options)
        return hough.transform(pixels, self.options, context)
