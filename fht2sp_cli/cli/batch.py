"""`fht2sp batch`."""

import time
from collections import Counter
from contextlib import nullcontext
from pathlib import Path

import click

from fht2sp_cli.batch.tasks import Task, find_sources, make_folder, name_outputs, without_own_outputs
from fht2sp_cli.cli import options
from fht2sp_cli.cli.console import Console
from fht2sp_cli.cli.values import FILE
from fht2sp_cli.errors import FileError, UsageError
from fht2sp_cli.files.lists import read_list
from fht2sp_cli.files.names import output_name, printable
from fht2sp_cli.files.options import OUTPUT_SUFFIXES, ReadOptions
from fht2sp_cli.files.tables import write_table
from fht2sp_cli.files.target import check_apart, check_target
from fht2sp_cli.limits import MAX_THREADS
from fht2sp_cli.settings import Settings


@click.command("batch", short_help="Transform many files, here or on a Dask cluster.")
@click.argument("names", metavar="[IN]...", nargs=-1, type=FILE)
@click.option("--out-dir", type=FILE, required=True, metavar="DIR", help="Where outputs go; made if need be.")
@click.option("--suffix", default=".tiff", show_default=True, help="The outputs' ending, which picks their format.")
@click.option("--from-file", type=FILE, metavar="LIST", help="More inputs, one on each line; - is standard input.")
@click.option("--jobs", type=click.IntRange(1, MAX_THREADS), metavar="N", help="Files at a time.  [default: --threads]")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster, as tcp://host:8786.")
@click.option("--skip-existing", is_flag=True, help="Keep finished outputs, to resume a run.")
@click.option("--report", type=FILE, metavar="FILE", help="List each file's outcome: CSV for .csv, else JSON.")
@options.settings
@options.reading
@options.resources
def command(
    names: tuple[str, ...],
    out_dir: str,
    suffix: str,
    from_file: str | None,
    jobs: int | None,
    scheduler: str | None,
    skip_existing: bool,
    report: str | None,
    settings: Settings,
    reading: ReadOptions,
    resources: options.Resources,
) -> None:
    """Run `transform` on each file IN, and on the images in each folder IN: a.png becomes DIR/a.tiff.

    A bad file is named and the rest go on; the exit status is then 1.

    \b
    Examples:
      fht2sp batch scans/ --out-dir hough/ --invert --report report.csv
      fht2sp batch --from-file list.txt --out-dir hough/ --suffix .npz --skip-existing
      fht2sp batch scans/ --out-dir hough/ --scheduler tcp://127.0.0.1:8786
    """
    began = time.perf_counter()
    tasks = _tasks(names, from_file, out_dir, suffix, skip_existing)
    from fht2sp_cli.batch import cluster, local
    from fht2sp_cli.batch.outcome import COLUMNS, Outcome
    from fht2sp_cli.pipeline import Job

    job = Job(settings, reading, measure=report is not None)
    outcomes: dict[Task, Outcome] = {}
    console = Console("batch", resources.quiet, len(tasks))

    def finished(outcome: Outcome) -> None:
        outcomes[outcome.task] = outcome
        for notice in outcome.notices:
            console.notify(notice)
        if outcome.error:
            console.error(outcome.error, printable(outcome.task.source))
        console.advance(1)

    with console, nullcontext() if scheduler is None else cluster.connect(scheduler) as client:
        make_folder(out_dir)
        if report is not None:
            check_target(report, [*(task.source for task in tasks), *filter(None, [from_file])], suffixes=None)
            check_apart(report, *(task.target for task in tasks))
        if client is None:
            local.run(tasks, job, skip_existing, jobs, resources.context(console), finished)
        else:
            limits = cluster.Limits(resources.threads, resources.max_memory, resources.scratch_dir)
            cluster.run(client, tasks, job, skip_existing, jobs, limits, finished, console.notify)
    if unreached := [task for task in tasks if task not in outcomes]:
        console.error(f"the scheduler was lost with {len(unreached):,} files to go; resume with --skip-existing")
        outcomes |= {task: Outcome(task, "failed", "the scheduler was lost") for task in unreached}
    if report is not None:
        layout = "csv" if Path(report).suffix.lower() == ".csv" else "json"
        write_table([outcomes[task].row() for task in tasks], COLUMNS, layout, report)
    counts = Counter(outcome.status for outcome in outcomes.values())
    console.summary(
        f"{output_name(out_dir)}: {counts['ok']:,} written, {counts['skipped']:,} skipped, "
        f"{counts['failed']:,} failed, {time.perf_counter() - began:.2f} s"
    )
    if counts["failed"]:
        click.get_current_context().exit(1)


def _tasks(names: tuple[str, ...], from_file: str | None, out_dir: str, suffix: str, resuming: bool) -> list[Task]:
    suffix = suffix if "." in suffix else f".{suffix}"
    if not suffix.lower().endswith(OUTPUT_SUFFIXES) or Path(suffix).name != suffix:
        raise UsageError(f"--suffix must be a name's ending in one of {', '.join(OUTPUT_SUFFIXES)}, not {suffix!r}")
    if out_dir in ("", "-"):
        raise UsageError("--out-dir must name a folder")
    if not names and from_file is None:
        raise UsageError("no inputs; name files or folders, or give --from-file")
    sources = find_sources([*names, *([] if from_file is None else read_list(from_file))])
    if not sources:
        raise FileError("no images were found; a folder gives only the files directly in it, by their extensions")
    return name_outputs(without_own_outputs(sources, out_dir, suffix) if resuming else sources, out_dir, suffix)
