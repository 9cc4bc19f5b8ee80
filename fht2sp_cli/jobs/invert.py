"""`invert` on a file."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fht2sp_cli.errors import FileError
from fht2sp_cli.files.encoding import Plane
from fht2sp_cli.files.source import Source
from fht2sp_cli.files.tables import Row
from fht2sp_cli.geometry import QUADRANTS
from fht2sp_cli.jobs.backproject import Backproject
from fht2sp_cli.jobs.operation import Step, Work
from fht2sp_cli.ops.invert import Inversion, invert
from fht2sp_cli.ops.options import DTYPES, HoughOptions
from fht2sp_cli.resources.workspace import Array, Context


@dataclass(frozen=True)
class Invert(Backproject):
    iterations: int | None = None

    command = "invert"

    def prepare(self, source: Source, context: Context) -> Work:
        """The result's type is known only once it is found. So the work is done here, and the steps hand it over."""
        houghs = self.hough_file(source, context)
        options, record = houghs.options, houghs.result.record or {}
        if options.slopes is not None:
            raise FileError(
                f"{source.name} was made with --slopes, but the image takes all the slopes of all four quadrants, each "
                "once; make it with `fht2sp transform IN hough.tiff --quadrant all --no-wrap`"
            )
        if options.quadrant != "all":
            missing = ", ".join(each for each in QUADRANTS if each != options.quadrant)
            raise FileError(
                f"{source.name} lacks the quadrants {missing}, and the image takes all four; "
                "make it with `fht2sp transform IN hough.tiff --quadrant all --no-wrap`"
            )
        original = np.dtype(record["input_dtype"]) if record.get("input_dtype") in DTYPES else None
        part, found = context.part(1 / len(houghs.pages)), {}
        for page in houghs.pages:
            found[page] = invert(houghs.read(page), page.shape, options, original, self.iterations, part)
            if doubt := found[page].doubt(options, self.iterations):
                context.notify(f"{source.name}: {doubt}")
        dtype = np.result_type(*(each.image.dtype for each in found.values()))
        as_picture = partial(replace, dtype=dtype, is_picture=True, is_bilevel=record.get("input_bits") == 1)
        steps = [Step(page.page, [as_picture(page)], partial(_hand_over, each)) for page, each in found.items()]
        most, residual = max(each.steps for each in found.values()), max(each.residual for each in found.values())
        return houghs.work(
            steps, f"{most} step{'s' * (most != 1)}, residual {residual:.2g}{' (exact)' * (not residual)}"
        )

    def _assumed(self, planes: Sequence[Plane]) -> HoughOptions:
        """Four planes without labels can only be meant as the four quadrants."""
        options = super()._assumed(planes)
        return options if len(planes) % 4 or planes[0].quadrant else replace(options, quadrant="all")


def _hand_over(found: Inversion, _: Context) -> list[Array | Row]:
    return [found.image, {"steps": found.steps, "residual": found.residual}]
