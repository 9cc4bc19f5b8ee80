"""`reconstruct` on a file: find its angles and its slices' size, from the options or from its record."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from fht2sp_cli import checks, geometry
from fht2sp_cli.errors import FileError
from fht2sp_cli.files.encoding import Plane
from fht2sp_cli.files.options import ReadOptions
from fht2sp_cli.files.read import ImageFile, Page
from fht2sp_cli.files.records import record_of
from fht2sp_cli.files.source import Source
from fht2sp_cli.files.tables import Row
from fht2sp_cli.jobs.operation import Operation, PageByPage, Work
from fht2sp_cli.jobs.sinogram import angle_facts
from fht2sp_cli.ops.arrays import check_shape
from fht2sp_cli.ops.tomography import angles, reconstruct, sinogram
from fht2sp_cli.ops.tomography.options import SliceOptions
from fht2sp_cli.resources.limits import MAX_SIDE
from fht2sp_cli.resources.workspace import Array, Context


@dataclass(frozen=True)
class Reconstruct(Operation):
    reading: ReadOptions
    options: SliceOptions
    angles: int | tuple[float, ...] | None  # a count, or the degrees; None leaves them to the file
    size: int | None

    command = "reconstruct"

    def prepare(self, source: Source, context: Context) -> Work:
        """Refuse a Hough image by its record, before its planes can be mistaken for pages."""
        record = record_of(source) or {}
        if record.get("command") == "transform":
            raise FileError(f"{source.name} is a Hough image, not a sinogram; `fht2sp invert` takes it back")
        recorded, shapes = _recorded(record, source.name) if record.get("command") == "sinogram" else (None, [])
        return _Slices(self.reading, self, self.angles or recorded, shapes).prepare(source, context)


@dataclass(frozen=True)
class _Slices(PageByPage):
    """`Reconstruct` on one file, whose record has been read."""

    wanted: Reconstruct
    angles: int | Sequence[float] | None  # as given, or else as recorded
    recorded_shapes: Sequence[geometry.Shape]
    centers: list[float | None] = field(default_factory=list)  # of the pages that are done

    def _spec(self, image: ImageFile) -> int | Sequence[float]:
        return self.angles or self.wanted.options.oriented(image.pages[0].shape)[0]

    def describe(self, image: ImageFile, context: Context) -> Work:
        options, degrees = self.wanted.options, angles.listed(self._spec(image))
        for page in image.pages:
            reconstruct.check_layout(page.shape, len(degrees), options)
        if notice := reconstruct.notice(degrees):
            context.notify(notice)
        return (
            super()
            .describe(image, context)
            ._replace(
                shape=self._shape(image.pages[0]),
                scope=partial(_scope, degrees, options),
                facts=angle_facts(self._spec(image)) | {"filter": options.filter, "iterations": options.iterations},
                method=options.method,
                widths=[side for page in image.pages for side in self._shape(page)],
            )
        )

    def planes(self, page: Page) -> list[Plane]:
        return [Plane(page.number, None, self._shape(page), np.dtype(self.wanted.options.dtype))]

    def _shape(self, page: Page) -> geometry.Shape:
        detectors, recorded = self.wanted.options.oriented(page.shape)[1], self.recorded_shapes
        if self.wanted.size is None and recorded:
            shape = recorded[min(page.number, len(recorded) - 1)]
            if sinogram.detectors(shape) == detectors:  # or else the file has been cropped since
                return shape
        return (self.wanted.size or detectors,) * 2

    def run(self, image: ImageFile, page: Page, context: Context) -> Iterator[Array | Row]:
        values, options, degrees = image.read(page), self.wanted.options, angles.listed(self._spec(image))
        may_be_swapped = page is image.pages[len(image.pages) // 2] and (
            self.wanted.angles is None or len(set(page.shape)) == 1
        )
        if may_be_swapped and (other := reconstruct.likelier_layout(values, options)):
            context.notify(f"{image.name} seems to have its angles in {other}; if so, give --angles-in {other}")
        found, center = reconstruct.reconstruct(values, degrees, self._shape(page), options, context)
        self.centers.append(center)
        if options.center == "auto" and page is image.pages[-1]:
            context.notify(f"{image.name}: the axis is {_axis(self.centers)}")
        yield from (found, {"center": center})


def _recorded(record: Mapping[str, Any], name: str) -> tuple[int | Sequence[float], list[geometry.Shape]]:
    """The angles in the record of a sinogram, and the shapes of its images."""
    try:
        checks.count(record["angles"], "angles", 1)
        spec = angles.as_angles(record["theta"]).tolist() if "theta" in record else min(record["angles"], MAX_SIDE)
        return spec, [check_shape(shape) for shape in record.get("shapes", [record["shape"]])]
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
