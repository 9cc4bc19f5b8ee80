"""Back-project a file: find the settings that made it, and apply the transpose to each page."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fht2sp_cli import __version__, geometry, hough
from fht2sp_cli.errors import FileError, UsageError
from fht2sp_cli.files.names import input_name
from fht2sp_cli.files.records import open_result
from fht2sp_cli.files.write import Plane, check_target, open_output
from fht2sp_cli.patterns.method import Choice, Method
from fht2sp_cli.pipeline import describe
from fht2sp_cli.resources.context import Context
from fht2sp_cli.settings import QUADRANTS, Settings


@dataclass(frozen=True)
class Given:
    """The settings that the user stated. Each is None if left to the file's record, or else to its default."""

    choice: Choice | None = None
    quadrant: str | None = None
    wrap: bool | None = None
    dtype: str | None = None


@dataclass(frozen=True)
class _Recorded:
    """The choice that a record holds: the method that was really used at each width."""

    methods: Mapping[int, Method]

    def at(self, width: int) -> Method:
        return self.methods[width]

    def as_options(self) -> dict[str, Any]:
        return next(iter(self.methods.values())).as_options()


def backproject_file(source: str, target: str, given: Given, context: Context) -> dict[str, Any]:
    """Write the back-projection of the Hough images in `source` to `target`, and return a report."""
    began, name = time.perf_counter(), input_name(source)
    check_target(target, [source])
    with open_result(source, context.workspace, context.notify) as result:
        if result.record is None:
            settings = _from_options(given, result.planes)
            wrapping = "wrapped" if settings.wrap else "not wrapped"
            method = settings.method_at(result.planes[0].shape[1])
            context.notify(
                f"{name} has no record, so it is taken as {method}, quadrant {settings.quadrant}, {wrapping}; "
                "if it was made otherwise, give those options"
            )
        else:
            settings = _from_record(result.record, given, result.planes, name)
        pages = _pages(result.planes, settings, name)
        outputs = [_output_plane(page, settings, name) for page in pages]
        facts = {"shape": outputs[0].shape, **describe(settings, (plane.shape[1] for plane in result.planes))}
        record = {"command": "backproject", "version": __version__, **facts}
        with open_output(target, outputs, record, context.workspace, context.notify) as output:
            for page, plane in zip(pages, outputs, strict=True):
                houghs = {quadrant: result.read(stored) for quadrant, stored in page.items()}
                hough.check_finite_sums(list(houghs.values()), sum(each.shape[1] for each in page.values()), settings)
                output.write(hough.backproject(houghs, plane.shape, settings, context.part(1 / len(pages))))
                del houghs
    return {
        **{"input": source, "output": target, "pages": len(pages), "dtype": str(outputs[0].dtype), **facts},
        "seconds": time.perf_counter() - began,
    }


def _from_options(given: Given, planes: Sequence[Plane]) -> Settings:
    named = {plane.quadrant for plane in planes if plane.quadrant}
    quadrant = given.quadrant or ("all" if len(named) > 1 else min(named, default=QUADRANTS[0]))
    return Settings(given.choice or Method(), quadrant, given.wrap is not False, dtype=given.dtype)


def _from_record(record: Mapping[str, Any], given: Given, planes: Sequence[Plane], name: str) -> Settings:
    if record.get("command") != "transform":
        raise FileError(f"{name} is not a Hough image; give an output of `fht2sp transform`")
    try:
        methods = {entry["width"]: Method.from_description(entry) for entry in record["methods"]}
        used = {plane.shape[1]: methods[plane.shape[1]] for plane in planes}
        settings = Settings(_Recorded(used), record["quadrant"], record["wrap"], dtype=given.dtype)
    except (KeyError, TypeError, ValueError) as error:
        raise FileError(f"the record in {name} does not describe its arrays; run the transform again") from error
    choice = given.choice
    agreements = {
        "--quadrant": given.quadrant in (None, settings.quadrant),
        "--wrap or --no-wrap": given.wrap in (None, settings.wrap),
        "the algorithm's options": not choice or all(choice.at(w).patterns(w) == used[w].patterns(w) for w in used),
    }
    for options, agree in agreements.items():
        if not agree:
            raise UsageError(f"{name} records that it was made otherwise; leave out {options}")
    return settings


def _pages(planes: Sequence[Plane], settings: Settings, name: str) -> list[dict[str, Plane]]:
    """Each page's planes by quadrant. Planes without a label are taken in the quadrants' order."""
    count = len(settings.quadrants)
    wanted = settings.quadrants * (len(planes) // count)
    if len(wanted) != len(planes) or any(p.quadrant not in (None, q) for p, q in zip(planes, wanted, strict=True)):
        raise FileError(f"{name} does not hold the quadrants {', '.join(settings.quadrants)} of each page")
    return [dict(zip(settings.quadrants, planes[i : i + count], strict=True)) for i in range(0, len(planes), count)]


def _output_plane(page: Mapping[str, Plane], settings: Settings, name: str) -> Plane:
    quadrant, first = next(iter(page.items()))
    rows, width = first.shape
    height = rows if settings.wrap else rows - width + 1
    if height < 1:
        raise UsageError(f"{name} has fewer rows than columns, so it cannot have been made with --no-wrap")
    shape = hough.check_shape(geometry.oriented_shape((width, height), quadrant))  # swapping twice undoes it
    dtype = settings.dtype or hough.backprojection_type(shape, [plane.dtype for plane in page.values()], settings)
    return Plane(first.page, None, shape, np.dtype(dtype))
