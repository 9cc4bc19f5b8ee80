"""`backproject` on a file: find the options that made a Hough image, and apply the transpose to each page."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fht2sp_cli import geometry
from fht2sp_cli.analysis.choice import ErrorTarget
from fht2sp_cli.errors import FileError, UsageError
from fht2sp_cli.files.encoding import Plane
from fht2sp_cli.files.names import EXACT_SUFFIXES, printable
from fht2sp_cli.files.read import pick_pages
from fht2sp_cli.files.records import ResultFile
from fht2sp_cli.files.source import Source
from fht2sp_cli.geometry import QUADRANTS
from fht2sp_cli.jobs.operation import Operation, Step, Work
from fht2sp_cli.ops import hough
from fht2sp_cli.ops.arrays import check_shape
from fht2sp_cli.ops.options import HoughOptions
from fht2sp_cli.ops.sum_types import backprojection_type, check_finite_sums
from fht2sp_cli.patterns.method import Method, MethodByWidth
from fht2sp_cli.resources.workspace import Array, Context


@dataclass(frozen=True)
class Backproject(Operation):
    """Each option is None if it is left to the file's record, or else to its default."""

    method: MethodByWidth | None = None
    quadrant: str | None = None
    wrap: bool | None = None
    central: bool = False
    dtype: str | None = None
    page: int | None = None
    slopes: tuple[int, int] | None = None
    shape: tuple[int, int] | None = None  # of the images

    command = "backproject"
    suffixes = EXACT_SUFFIXES
    newer_options = "slopes", "shape"

    def prepare(self, source: Source, context: Context) -> Work:
        houghs = self.hough_file(source, context)
        steps = [Step(plane.page, [plane], partial(_spread, houghs, plane)) for plane in houghs.pages]
        return houghs.work(steps, houghs.options.scope)

    def hough_file(self, source: Source, context: Context) -> "HoughFile":
        result = ResultFile(source, context.workspace, context.notify)
        if result.record is None:
            options = self._assumed(result.planes)
            shapes = [self.shape] * len(result.planes)
            method = options.method_at(_width(result.planes[0], self.shape, options.quadrants[0]))
            context.notify(
                f"{source.name} has no record, so it is taken as {method}, "
                f"quadrant {options.quadrant}, {options.layout}; if it was made otherwise, give those options"
            )
        else:
            options, shapes = self._recorded(result.record, result.planes, source.name)
        pages = _pages(result.planes, options, source.name)
        picked = {
            _output_plane(pages[index], shapes[index], options, source.name): pages[index]
            for index in pick_pages(len(pages), self.page, source.name)
        }
        if self.shape is not None and any(plane.shape != self.shape for plane in picked):
            raise UsageError(f"{source.name} is of an image of another shape; leave out --shape")
        return HoughFile(
            result, options, self.method if isinstance(self.method, ErrorTarget) else options.method, picked
        )

    def _assumed(self, planes: Sequence[Plane]) -> HoughOptions:
        if self.slopes is not None and self.shape is None:
            raise UsageError("with --slopes, a bare array does not tell the image's size; give --shape ROWS COLUMNS")
        named = {plane.quadrant for plane in planes if plane.quadrant}
        quadrant = self.quadrant or ("all" if len(named) > 1 else min(named, default=QUADRANTS[0]))
        return HoughOptions(
            self.method or Method(),
            quadrant,
            self.wrap is not False,
            dtype=self.dtype,
            central=self.central,
            slopes=self.slopes,
        )

    def _recorded(
        self, record: Mapping[str, Any], planes: Sequence[Plane], name: str
    ) -> tuple[HoughOptions, list[Any]]:
        """The options, and each page's shape where its planes do not tell it."""
        if record.get("command") != "transform":
            other = "; a sinogram goes to `fht2sp reconstruct`" * (record.get("command") == "sinogram")
            raise FileError(f"{name} is not a Hough image; give an output of `fht2sp transform`{other}")
        if record.get("op", "sum") != "sum":
            raise FileError(
                f"{name} was made with --op {printable(str(record['op']))}; only sums have a transpose or an inverse"
            )
        try:
            methods = {entry["width"]: Method.from_columns(entry) for entry in record["methods"]}
            shapes: list[Any] = [None] * len(planes)
            if "slopes" in record:
                shapes = [tuple(each) for each in record.get("shapes", [record["shape"]] * len(planes))]
            count = 4 if record["quadrant"] == "all" else 1
            widths = (_width(plane, shapes[i // count], plane.quadrant) for i, plane in enumerate(planes))
            used = {width: methods[width] for width in widths}
            options = HoughOptions(
                _Recorded(used),
                record["quadrant"],
                record["wrap"],
                dtype=self.dtype,
                central=record.get("central", False),
                slopes=record.get("slopes"),
            )
        except (LookupError, TypeError, ValueError) as error:
            raise FileError(f"the record in {name} does not describe its arrays; run the transform again") from error
        given = self.method
        agreements = {
            "--quadrant": self.quadrant in (None, options.quadrant),
            "--wrap or --no-wrap": self.wrap in (None, options.wrap),
            "--central": options.central or not self.central,
            "--slopes": self.slopes in (None, options.slopes),
            "the algorithm's options": not given or all(given.at(w).patterns(w) == used[w].patterns(w) for w in used),
        }
        for flags, agree in agreements.items():
            if not agree:
                raise UsageError(f"{name} records that it was made otherwise; leave out {flags}")
        return options, shapes


@dataclass(frozen=True)
class _Recorded:
    """The method that was really used at each width."""

    methods: Mapping[int, Method]

    def at(self, width: int) -> Method:
        return self.methods[width]

    def as_options(self) -> dict[str, Any]:
        return next(iter(self.methods.values())).as_options()


class HoughFile(NamedTuple):
    """An open Hough image, and what made it."""

    result: ResultFile
    options: HoughOptions
    method: MethodByWidth
    pages: Mapping[Plane, Mapping[str, Plane]]  # for the plane of each back-projection, its quadrants

    def read(self, page: Plane) -> dict[str, Array]:
        return {quadrant: self.result.read(plane) for quadrant, plane in self.pages[page].items()}

    def work(self, steps: Sequence[Step], scope: str) -> Work:
        widths = [
            geometry.oriented_shape(page.shape, name)[0] for page in self.pages for name in self.options.quadrants
        ]
        return Work(
            steps, steps[0].planes[0].shape, self.result.planes[0].dtype, scope, self.options.facts, self.method, widths
        )


def _spread(file: HoughFile, page: Plane, context: Context) -> Iterator[Array]:
    houghs = file.read(page)
    check_finite_sums(list(houghs.values()), sum(each.shape[1] for each in houghs.values()), file.options)
    yield hough.backproject(houghs, page.shape, file.options, context)


def _pages(planes: Sequence[Plane], options: HoughOptions, name: str) -> list[dict[str, Plane]]:
    """Each page's planes by quadrant. Planes without a label are taken in the quadrants' order."""
    count = len(options.quadrants)
    wanted = options.quadrants * (len(planes) // count)
    if len(wanted) != len(planes) or any(p.quadrant not in (None, q) for p, q in zip(planes, wanted, strict=True)):
        raise FileError(f"{name} does not hold the quadrants {', '.join(options.quadrants)} of each page")
    return [dict(zip(options.quadrants, planes[i : i + count], strict=True)) for i in range(0, len(planes), count)]


def _width(plane: Plane, shape: geometry.Shape | None, quadrant: str | None) -> int:
    """The length of a Hough image's lines, which without `--slopes` is its count of columns."""
    return plane.shape[1] if shape is None else geometry.oriented_shape(shape, quadrant or "")[0]


def _output_plane(page: Mapping[str, Plane], shape: geometry.Shape | None, options: HoughOptions, name: str) -> Plane:
    quadrant, first = next(iter(page.items()))
    rows, width = first.shape
    height = rows if options.wrap or options.central else rows - width + 1
    if shape is None and height < 1:
        raise UsageError(f"{name} has fewer rows than columns, so it cannot have been made with --no-wrap")
    # Swapping the sides twice undoes it.
    shape = check_shape(shape or geometry.oriented_shape((width, height), quadrant), options.quadrants)
    dtype = options.dtype or backprojection_type(shape, [plane.dtype for plane in page.values()], options)
    return Plane(first.page, None, shape, np.dtype(dtype))
