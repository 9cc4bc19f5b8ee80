"""What a job did, and the three ways to tell it: a closing line, a JSON object, and a row of a batch's table."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

from fht2sp_cli.files.names import output_name
from fht2sp_cli.files.tables import Row
from fht2sp_cli.jobs.operation import Job

BATCH_COLUMNS = (
    *("input", "output", "status", "error", "notices", "width", "height", "pages", "dtype"),
    *("algorithm", "lambda", "sp_w", "sp_h", "sp_n", "bound", "max_error", "seconds"),
)


class Done(NamedTuple):
    """The part of a report that only a job that ran to its end has."""

    pages: int
    shape: tuple[int, ...]
    input_dtype: str
    output_shape: tuple[int, ...] | None
    dtype: str | None
    scope: str
    facts: Mapping[str, Any]  # as in the record
    findings: Sequence[Row]  # each with its "page"
    errors: tuple[float, float] | None  # the largest and the mean error of the lines, if they were measured
    engine: str
    kernel: str
    threads: int
    scratch_bytes: int
    seconds: float


class Report(NamedTuple):
    job: Job
    status: Literal["ok", "skipped", "failed"]
    done: Done | None = None
    error: str | None = None
    notices: tuple[str, ...] = ()
    lacked_room: bool = False

    def as_object(self) -> dict[str, Any]:
        """What `--report` writes for one file."""
        known: dict[str, Any] = {"input": self.job.source, "output": self.job.target, "status": self.status}
        if (done := self.done) is None:
            return known
        known |= {key: getattr(done, key) for key in ("pages", "input_dtype", "output_shape", "dtype")}
        known |= done.facts
        known |= {key: getattr(done, key) for key in ("engine", "kernel", "threads", "scratch_bytes", "seconds")}
        if done.errors:
            known["max_error"], known["mean_error"] = done.errors
        if done.findings and self.job.target is not None:
            known["findings"] = done.findings
        return known

    def as_row(self) -> Row:
        """A row with `BATCH_COLUMNS`."""
        height, width = self.done.shape if self.done else (None, None)
        notices = "; ".join(self.notices) or None
        return self.as_object() | {"error": self.error, "notices": notices, "width": width, "height": height}

    def closing_line(self) -> str:
        name = output_name(self.job.target or "")
        if (done := self.done) is None:
            return f"{name}: skipped, as it is finished and no older than its input"
        rows, columns = done.shape
        parts = [f"{columns}×{rows} image", f"{done.pages} pages" * (done.pages > 1), done.scope]
        if "methods" in done.facts:
            bound = done.facts["bound"]
            parts.append(" and ".join(dict.fromkeys(map(_method, done.facts["methods"]))))
            parts.append("no proven error bound" if bound is None else f"error bound {bound:.4g} px")
            parts[-1] += f" (measured {done.errors[0]:.4g})" if done.errors else ""
        return f"{name}: " + ", ".join(filter(None, [*parts, done.dtype, f"{done.seconds:.2f} s"]))


def _method(method: Mapping[str, Any]) -> str:
    lam = "" if method["lambda"] is None else f" λ={method['lambda']:g}"
    superpixel = "" if method["sp_w"] is None else f" superpixel {method['sp_w']}×{method['sp_h']}"
    return method["algorithm"] + lam + superpixel
