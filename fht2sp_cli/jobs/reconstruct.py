"""`reconstruct` on a file: find its angles and its slices' size, from the options or from its record."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from fht2sp_cli import geometry
from fht2sp_cli.errors import FileError
from fht2sp_cli.files.names import IMAGE_SUFFIXES
from fht2sp_cli.files.options import ReadOptions
from fht2sp_cli.files.read import ImageFile, Page
from fht2sp_cli.files.records import record_of
from fht2sp_cli.files.source import Source
from fht2sp_cli.files.tables import Row, jsonable
from fht2sp_cli.files.write import Plane
from fht2sp_cli.jobs.operation import Step, Work
from fht2sp_cli.jobs.sinogram import angle_facts
from fht2sp_cli.ops import angles, hough, reconstruct, sinogram
from fht2sp_cli.ops.options import check_count
from fht2sp_cli.ops.slice_options import SliceOptions
from fht2sp_cli.resources.limits import MAX_SIDE
from fht2sp_cli.resources.workspace import Array, Context


@dataclass(frozen=True)
class Reconstruct:
    options: SliceOptions
    angles: int | tuple[float, ...] | None  # a count, or the degrees; None leaves them to the file
    size: int | None
    reading: ReadOptions

    command: ClassVar[str] = "reconstruct"
    suffixes: ClassVar[tuple[str, ...]] = IMAGE_SUFFIXES

    def asked(self) -> dict[str, Any]:
        own = {"choice": self.options.method.as_options(), "angles": self.angles, "size": self.size}
        others = {key: value for key, value in vars(self.options).items() if key != "method"}
        return jsonable(own | others | vars(self.reading))

    def prepare(self, source: Source, context: Context) -> Work:
        options, record = self.options, record_of(source) or {}
        if record.get("command") == "transform":
            raise FileError(f"{source.name} is a Hough image, not a sinogram; `fht2sp invert` takes it back")
        image = ImageFile(source, self.reading, context.workspace, context.notify)
        recorded, shapes = _recorded(record, source.name) if record.get("command") == "sinogram" else (None, [])
        spec = self.angles or recorded or options.oriented(image.pages[0].shape)[0]
        degrees, centers, steps = angles.listed(spec), dict[int, float | None](), []
        for page in image.pages:
            reconstruct.check_layout(page.shape, len(degrees), options)
            shape = self._shape(page, shapes)
            run = partial(self._run, image, page, degrees, shape, centers)
            steps.append(Step(page.number, [Plane(page.number, None, shape, np.dtype(options.dtype))], run))
        if notice := reconstruct.notice(degrees):
            context.notify(notice)
        facts = angle_facts(spec) | {"filter": options.filter, "iterations": options.iterations}
        scope = partial(_scope, degrees, options)
        widths = [side for step in steps for side in step.planes[0].shape]
        return Work(steps, steps[0].planes[0].shape, image.pages[0].dtype, scope, facts, options.method, widths)

    def _shape(self, page: Page, recorded: Sequence[geometry.Shape]) -> geometry.Shape:
        detectors = self.options.oriented(page.shape)[1]
        if self.size is None and recorded:
            shape = recorded[min(page.number, len(recorded) - 1)]
            if sinogram.detectors(shape) == detectors:  # or else the file has been cropped since
                return shape
        return (self.size or detectors,) * 2

    def _run(
        self,
        image: ImageFile,
        page: Page,
        degrees: Array,
        shape: geometry.Shape,
        centers: dict[int, float | None],
        context: Context,
    ) -> Iterator[Array | Row]:
        values = image.read(page)
        may_be_swapped = page is image.pages[len(image.pages) // 2] and (
            self.angles is None or len(set(page.shape)) == 1
        )
        if may_be_swapped and (other := reconstruct.likelier_layout(values, self.options)):
            context.notify(f"{image.name} seems to have its angles in {other}; if so, give --angles-in {other}")
        found, centers[page.number] = reconstruct.reconstruct(values, degrees, shape, self.options, context)
        if self.options.center == "auto" and page is image.pages[-1]:
            context.notify(f"{image.name}: the axis is {_axis(list(centers.values()))}")
        yield found
        yield {"center": centers[page.number]}


def _recorded(record: Mapping[str, Any], name: str) -> tuple[int | Sequence[float], list[geometry.Shape]]:
    """The angles in the record of a sinogram, and the shapes of its images."""
    try:
        check_count(record["angles"], "angles", 1)
        spec = angles.as_angles(record["theta"]).tolist() if "theta" in record else min(record["angles"], MAX_SIDE)
        return spec, [hough.check_shape(shape) for shape in record.get("shapes", [record["shape"]])]
    except (KeyError, TypeError, ValueError) as error:
        raise FileError(f"the record in {name} does not describe a sinogram; make it again") from error


def _axis(centers: Sequence[float | None]) -> str:
    if not (known := [center for center in centers if center is not None]):
        return "unknown, as the sinogram is blank"
    return f"at detector {min(known):g}" + f" to {max(known):g}" * (max(known) > min(known))


def _scope(degrees: Array, options: SliceOptions, findings: Sequence[Row]) -> str:
    axis = f"axis {_axis([row['center'] for row in findings])}"
    iterations = f", {options.iterations} iteration{'s' * (options.iterations > 1)}" * bool(options.iterations)
    return f"{angles.in_words(degrees)}, {axis}, {options.filter} filter{iterations}"
