"""`sinogram` on a file."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

from fht2sp_cli.errors import DataError
from fht2sp_cli.files.names import IMAGE_SUFFIXES
from fht2sp_cli.files.options import ReadOptions
from fht2sp_cli.files.read import ImageFile, Page
from fht2sp_cli.files.source import Source
from fht2sp_cli.files.tables import jsonable
from fht2sp_cli.files.write import Plane
from fht2sp_cli.jobs.operation import Step, Work
from fht2sp_cli.ops import angles, sinogram
from fht2sp_cli.patterns.method import MethodByWidth
from fht2sp_cli.resources.workspace import Array, Context


@dataclass(frozen=True)
class Sinogram:
    angles: int | tuple[float, ...]  # a count, or the degrees
    method: MethodByWidth
    dtype: str | None
    reading: ReadOptions

    command: ClassVar[str] = "sinogram"
    suffixes: ClassVar[tuple[str, ...]] = IMAGE_SUFFIXES

    def asked(self) -> dict[str, Any]:
        own = {"choice": self.method.as_options(), "angles": self.angles, "dtype": self.dtype}
        return jsonable(own | vars(self.reading))

    def prepare(self, source: Source, context: Context) -> Work:
        image = ImageFile(source, self.reading, context.workspace, context.notify)
        degrees = angles.listed(self.angles)
        steps = [
            Step(page.number, [self._plane(page, len(degrees))], partial(self._run, image, page, degrees))
            for page in image.pages
        ]
        first, widths = image.pages[0], [side for page in image.pages for side in page.shape]
        facts = angle_facts(self.angles) | {"quadrant": "all", "wrap": False}
        if len({page.shape for page in image.pages}) > 1:
            facts["shapes"] = [page.shape for page in image.pages]
        if notice := angles.radians_notice(degrees):
            context.notify(notice)
        return Work(steps, first.shape, first.dtype, angles.in_words(degrees), facts, self.method, widths)

    def _plane(self, page: Page, count: int) -> Plane:
        shape = sinogram.detectors(page.shape), count
        return Plane(page.number, None, shape, sinogram.result_type(page.dtype, self.dtype))

    def _run(self, image: ImageFile, page: Page, degrees: Array, context: Context) -> Iterator[Array]:
        projections = sinogram.sinogram(image.read(page), degrees, self.method, self.dtype, context)
        if not math.isfinite(projections.min()) or not math.isfinite(projections.max()):
            cure = "give --dtype float64" if projections.itemsize == 4 else "scale the image down"
            raise DataError(f"the projections overflow {projections.dtype}; {cure}")
        yield projections


def angle_facts(spec: int | Sequence[float]) -> dict[str, Any]:
    """The angles, as a record has them. A count alone stands for even steps over 180°."""
    if isinstance(spec, int):
        return {"angles": spec, "angle_unit": "degrees"}
    return {"angles": len(spec), "angle_unit": "degrees", "theta": list(spec)}
