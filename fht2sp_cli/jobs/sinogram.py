"""`sinogram` on a file."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

from fht2sp_cli.errors import DataError
from fht2sp_cli.files.names import IMAGE_SUFFIXES
from fht2sp_cli.files.options import ReadOptions
from fht2sp_cli.files.read import ImageFile, Page
from fht2sp_cli.files.source import Source
from fht2sp_cli.files.write import Plane
from fht2sp_cli.jobs.operation import Step, Work
from fht2sp_cli.ops import sinogram
from fht2sp_cli.patterns.method import MethodByWidth
from fht2sp_cli.resources.workspace import Array, Context


@dataclass(frozen=True)
class Sinogram:
    angles: int
    method: MethodByWidth
    dtype: str | None
    reading: ReadOptions

    command: ClassVar[str] = "sinogram"
    suffixes: ClassVar[tuple[str, ...]] = IMAGE_SUFFIXES

    def asked(self) -> dict[str, Any]:
        return {"choice": self.method.as_options(), "angles": self.angles, "dtype": self.dtype, **vars(self.reading)}

    def prepare(self, source: Source, context: Context) -> Work:
        image = ImageFile(source, self.reading, context.workspace, context.notify)
        steps = [Step(page.number, [self._plane(page)], partial(self._run, image, page)) for page in image.pages]
        first, widths = image.pages[0], [side for page in image.pages for side in page.shape]
        facts = {"angles": self.angles, "quadrant": "all", "wrap": False}
        return Work(steps, first.shape, first.dtype, f"{self.angles:,} angles", facts, self.method, widths)

    def _plane(self, page: Page) -> Plane:
        shape = sinogram.detectors(page.shape), self.angles
        return Plane(page.number, None, shape, sinogram.result_type(page.dtype, self.dtype))

    def _run(self, image: ImageFile, page: Page, context: Context) -> Iterator[Array]:
        angles = sinogram.even_angles(self.angles)
        projections = sinogram.sinogram(image.read(page), angles, self.method, self.dtype, context)
        if not math.isfinite(projections.min()) or not math.isfinite(projections.max()):
            cure = "give --dtype float64" if projections.itemsize == 4 else "scale the image down"
            raise DataError(f"the projections overflow {projections.dtype}; {cure}")
        yield projections
