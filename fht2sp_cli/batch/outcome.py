"""Running one file of a batch, here or on a worker. Whatever happens becomes an outcome, never an exception."""

import dataclasses
from typing import Any

from fht2sp_cli.batch.tasks import Task
from fht2sp_cli.errors import ResourceError, explain
from fht2sp_cli.files.names import printable
from fht2sp_cli.files.records import is_finished, read_record
from fht2sp_cli.pipeline import Job, transform_file
from fht2sp_cli.resources.context import Context

COLUMNS = (
    *("input", "output", "status", "error", "notices", "width", "height", "pages", "dtype"),
    *("algorithm", "lambda", "sp_w", "sp_h", "sp_n", "bound", "max_error", "seconds"),
)


@dataclasses.dataclass(frozen=True)
class Outcome:
    task: Task
    status: str  # "ok", "skipped" or "failed"
    error: str | None = None
    notices: tuple[str, ...] = ()
    report: dict[str, Any] = dataclasses.field(default_factory=dict)
    lacked_room: bool = False

    def row(self) -> dict[str, Any]:
        """A row of the batch's report, with `COLUMNS`."""
        height, width = self.report.get("shape", (None, None))
        return self.report | {
            **{"input": self.task.source, "output": self.task.target, "status": self.status, "error": self.error},
            **{"notices": "; ".join(self.notices) or None, "width": width, "height": height},
        }


def run_task(task: Task, job: Job, skip_existing: bool, context: Context) -> Outcome:
    notices: list[str] = []
    try:
        if skip_existing and is_finished(task.target):
            record = read_record(task.target)
            if record is not None and record.get("options") != job.request():
                notices.append(f"{printable(task.target)} was made with other options, and is kept as it is")
            return Outcome(task, "skipped", notices=tuple(notices))
        report = transform_file(*task, job, dataclasses.replace(context, notify=notices.append))
    except Exception as error:  # one file must not stop the others
        return Outcome(task, "failed", explain(error), tuple(notices), lacked_room=isinstance(error, ResourceError))
    return Outcome(task, "ok", notices=tuple(dict.fromkeys(notices)), report=report)
