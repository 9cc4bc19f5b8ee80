"""The closing line that says what was done."""

from collections.abc import Mapping
from typing import Any

from fht2sp_cli.files.names import output_name


def summary(report: Mapping[str, Any]) -> str:
    """The size, the directions covered, the superpixel, the error bound and the time of a report."""
    rows, columns = report["shape"]
    pages = f", {report['pages']} pages" * (report["pages"] > 1)
    directions = "0-180" if report["quadrant"] == "all" else report["quadrant"]
    methods = dict.fromkeys(map(_method, report["methods"]))
    bound = "no proven error bound" if report["bound"] is None else f"error bound {report['bound']:.4g} px"
    measured = f" (measured {report['max_error']:.4g})" if "max_error" in report else ""
    if "angles" in report:
        coverage = f"{report['angles']:,} angles"
    else:
        coverage = f"directions {directions}°{'' if report['wrap'] else ' unwrapped'}"
    return (
        f"{output_name(report['output'])}: {columns}×{rows} image{pages}, {coverage}, "
        f"{' and '.join(methods)}, {bound}{measured}, "
        f"{report['dtype']}, {report['seconds']:.2f} s"
    )


def _method(method: Mapping[str, Any]) -> str:
    lam = "" if method["lambda"] is None else f" λ={method['lambda']:g}"
    superpixel = "" if method["sp_w"] is None else f" superpixel {method['sp_w']}×{method['sp_h']}"
    return method["algorithm"] + lam + superpixel
