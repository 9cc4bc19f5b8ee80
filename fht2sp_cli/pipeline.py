"""From file to file: read, orient, run, write, one page and one quadrant at a time."""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from fht2sp_cli import __version__, geometry, hough
from fht2sp_cli.engine import kernels
from fht2sp_cli.engine.runner import Array
from fht2sp_cli.files.options import ReadOptions
from fht2sp_cli.files.read import open_image
from fht2sp_cli.files.write import Output, Plane, check_target, open_output
from fht2sp_cli.resources.context import Context
from fht2sp_cli.settings import Settings


@dataclass(frozen=True)
class Job:
    """What `transform` and `batch` do to each file."""

    settings: Settings
    reading: ReadOptions
    measure: bool = False  # the error of the lines, for a report

    def request(self) -> dict[str, Any]:
        """The options that decide the result, as a result's record holds them."""
        settings = self.settings
        return {
            "choice": settings.choice.as_options(),
            **{"quadrant": settings.quadrant, "wrap": settings.wrap, "dtype": settings.dtype},
            **vars(self.reading),
        }


def transform_file(source: str, target: str, job: Job, context: Context) -> dict[str, Any]:
    """Write the Hough image of `source` to `target`, and return a report of what was done."""
    began, settings = time.perf_counter(), job.settings
    check_target(target, [source])
    with open_image(source, job.reading, context.workspace, context.notify) as image:
        pages = image.pages
        for shape, dtype in dict.fromkeys((page.shape, page.dtype) for page in pages):
            hough.check_room(shape, dtype, settings, context)
        planes = [
            Plane(
                page.index,
                quadrant,
                geometry.hough_shape(page.shape, quadrant, settings.wrap),
                hough.result_type(page.shape, page.dtype, quadrant, settings),
            )
            for page in pages
            for quadrant in settings.quadrants
        ]
        facts = {"shape": pages[0].shape, **describe(settings, (plane.shape[1] for plane in planes))}
        record = {"command": "transform", "version": __version__, **facts, "options": job.request()}
        with open_output(target, planes, record, context.workspace, context.notify) as output:
            for page in pages:
                _write_page(image.read(page), output, settings, context.part(1 / len(pages)))

    report = {
        **{"input": source, "output": target, "pages": len(pages), "input_dtype": str(pages[0].dtype)},
        **{"output_shape": planes[0].shape, "dtype": str(planes[0].dtype), **facts},
        **{"engine": settings.engine, "kernel": kernels.current(), "threads": context.threads},
        **{"scratch_bytes": context.workspace.mapped, "seconds": round(time.perf_counter() - began, 4)},
    }
    return report | _measured(settings, facts["methods"]) if job.measure else report


def _write_page(image: Array, output: Output, settings: Settings, context: Context) -> None:
    width = max(geometry.oriented_shape(image.shape, quadrant)[0] for quadrant in settings.quadrants)
    hough.check_finite_sums([image], width, settings)
    for result in hough.transform(image, settings, context):
        output.write(result)
        del result  # before the next one is made


def describe(settings: Settings, widths: Iterable[int]) -> dict[str, Any]:
    """The geometry, and the method at each width. The first method and the largest bound stand for all."""
    methods = [{"width": w, **settings.method_at(w).describe(w)} for w in dict.fromkeys(widths)]
    bounds = [method["bound"] for method in methods]
    return {
        **{"quadrant": settings.quadrant, "wrap": settings.wrap},
        **{key: value for key, value in methods[0].items() if key != "width"},
        **{"bound": None if None in bounds else max(bounds), "methods": methods},
    }


def _measured(settings: Settings, methods: list[dict[str, Any]]) -> dict[str, float]:
    from fht2sp_cli.analysis.error import measure

    widths = [method["width"] for method in methods]
    worst = max(measure(settings.method_at(width).patterns(width)) for width in widths)
    return {"max_error": worst.max_error, "mean_error": worst.mean_error}
