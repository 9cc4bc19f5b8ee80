"""The options and the messages of the commands that work on files, one at a time or in batches."""

from __future__ import annotations

import os
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import click

from fht2sp_cli.cli import options
from fht2sp_cli.cli.console import Console
from fht2sp_cli.cli.values import INPUT, UNDECIDED, Output, claims
from fht2sp_cli.errors import FileError, UsageError
from fht2sp_cli.files.names import OUTPUT_SUFFIXES, STANDARD_STREAM, input_name, is_folder, output_name, suffix_of
from fht2sp_cli.files.tables import write_json, write_table
from fht2sp_cli.files.target import check_target
from fht2sp_cli.resources.limits import MAX_THREADS

if TYPE_CHECKING:
    from fht2sp_cli.jobs.inputs import Listing
    from fht2sp_cli.jobs.operation import Job, Operation
    from fht2sp_cli.jobs.report import Report


class Inputs(NamedTuple):
    """The files that a command was given, and where and how it is to run them."""

    names: tuple[str, ...]
    from_file: tuple[str, ...]
    recursive: bool
    jobs: int | None
    scheduler: str | None
    report: str | None
    resources: options.Resources

    def is_one_file(self) -> bool:
        return len(self.names) == 1 and not self.from_file and not is_folder(self.names[0])

    def tabulate(self, operation: Operation, table: options.Table, columns: Sequence[str], named: bool = False) -> None:
        """Write one table of the findings in all the files. Unless `named`, only JSON names a lone file."""
        from fht2sp_cli.jobs.operation import Job

        jobs = [Job(operation, each.path, None) for each in self.listing(operation, None).inputs]
        self.check_report()
        alone = self.is_one_file() and self.scheduler is None
        reports = [self.run_one(jobs[0])] if alone else self.run_many(jobs, None)
        done = [(report.job.source, report.done) for report in reports if report.done]
        if named or any(each.pages > 1 for _, each in done):
            columns = ("page", *columns)
        if named or table.format == "json" or not self.is_one_file():
            columns = ("file", *columns)
        table.write([{"file": source, **row} for source, each in done for row in each.findings], columns)
        _exit_if_failed(reports)

    def listing(self, operation: Operation, out_dir: str | None, suffix: str = "", resumed: bool = False) -> Listing:
        from fht2sp_cli.files.lists import read_list
        from fht2sp_cli.jobs.inputs import Listing

        if not self.names and not self.from_file:
            raise UsageError("no inputs; name files or folders, or give --from-file")
        names = [*self.names, *(name for path in self.from_file for name in read_list(path))]
        if STANDARD_STREAM in names and (out_dir is not None or self.scheduler is not None):
            raise UsageError("a batch needs named files; for a list on standard input, give --from-file -")
        listing = Listing(names, operation.suffixes, self.recursive, out_dir)
        if out_dir is not None:
            if resumed:
                listing.leave_out_outputs(out_dir, suffix, operation.command)
            listing.leave_out_twins(out_dir, suffix)
        for each in listing.inputs:
            claims().reads(each.path)
        left_out = listing.left_out()
        if not listing.inputs:
            raise FileError("no images were found" + (f"; {left_out}" if left_out else ""))
        if left_out:
            Console(operation.command, self.resources.quiet).notify(left_out)
        return listing

    def check_report(self) -> None:
        if self.report is not None:
            check_target(self.report, suffixes=None)

    def run_one(self, job: Job) -> Report:
        """A failure ends the command."""
        from fht2sp_cli.jobs.runner import run

        with Console(job.operation.command, self.resources.quiet) as console:
            report = run(job, self.resources.context(console))
        if self.report is not None:
            write_json(report.as_object(), self.report)
        if job.target is not None:
            console.summary(report.closing_line())
        return report

    def run_many(self, jobs: Sequence[Job], out_dir: str | None) -> list[Report]:
        """A failure is named, and the other jobs go on. The reports are in the jobs' order."""
        from fht2sp_cli.jobs.report import BATCH_COLUMNS, Report
        from fht2sp_cli.jobs.runner import run_locally

        began, ended = time.perf_counter(), dict[int, Report]()
        console = Console(jobs[0].operation.command, self.resources.quiet, len(jobs))

        def finished(index: int, report: Report) -> None:
            ended[index] = report
            for notice in report.notices:
                console.notify(notice)
            if report.error:
                console.error(report.error, input_name(report.job.source))
            console.advance(1)

        with console, ExitStack() as stack:
            if self.scheduler is None:
                self._make_folders(jobs, out_dir)
                run_locally(jobs, self.jobs, self.resources.context(console), finished)
            else:
                from fht2sp_cli.jobs import cluster

                client = stack.enter_context(cluster.connect(self.scheduler))
                cluster.check_workers(client)
                self._make_folders(jobs, out_dir)
                limits = cluster.Limits(self.resources.threads, self.resources.max_memory, self.resources.scratch_dir)
                cause = cluster.run_on_cluster(client, jobs, self.jobs, limits, finished, console.notify)
                if undone := [index for index in range(len(jobs)) if index not in ended]:
                    cure = "run again" if out_dir is None else "resume with --skip-existing"
                    console.error(f"stopped with {len(undone):,} files to go: {cause}; {cure}")
                    ended |= {index: Report(jobs[index], "failed", error=cause) for index in undone}
        reports = [ended[index] for index in range(len(jobs))]
        if self.report is not None:
            layout = "csv" if suffix_of(self.report).lower() == ".csv" else "json"
            rows = [report.as_row() for report in reports]
            extra = ("findings",) if layout == "json" and any("findings" in row for row in rows) else ()
            write_table(rows, (*BATCH_COLUMNS, *extra), layout, self.report)
        console.summary(_closing_line(reports, out_dir, time.perf_counter() - began))
        return reports

    def _make_folders(self, jobs: Sequence[Job], out_dir: str | None) -> None:
        from fht2sp_cli.jobs.inputs import make_folder

        if out_dir is not None:
            make_folder(out_dir)
            self.check_report()  # which may be meant to go there
            for folder in dict.fromkeys(os.path.dirname(job.target) or "." for job in jobs if job.target):
                make_folder(folder)


class Files(NamedTuple):
    """`IN OUT`, or `IN... --out-dir DIR`."""

    inputs: Inputs
    out_dir: str | None
    suffix: str | None
    skip_existing: bool

    def run(self, operation: Operation, suffixes: tuple[str, ...] = OUTPUT_SUFFIXES, usual: str = ".tiff") -> None:
        """The outputs may have `suffixes`. In a batch they get the `usual` one, or for "" that of their input."""
        from fht2sp_cli.jobs.operation import Job

        inputs = self.inputs
        job = partial(Job, operation, measure=inputs.report is not None, skip_existing=self.skip_existing)
        if self.out_dir is None:
            source, target = self._in_and_out()
            check_target(target, suffixes)
            claims().reads(source)
            claims().writes(target)
            inputs.check_report()
            inputs.run_one(job(source, target))
            return
        from fht2sp_cli.jobs.inputs import name_outputs

        if self.out_dir in ("", STANDARD_STREAM):
            raise UsageError("--out-dir must name a folder")
        suffix = usual if self.suffix is None else _checked_suffix(self.suffix, suffixes)
        listing = inputs.listing(operation, self.out_dir, suffix, self.skip_existing)
        jobs = []
        for source, target in name_outputs(listing.inputs, self.out_dir, suffix):
            claims().writes(target)
            jobs.append(job(source, target))
        _exit_if_failed(inputs.run_many(jobs, self.out_dir))

    def _in_and_out(self) -> tuple[str, str]:
        inputs = self.inputs
        many = {"--from-file": inputs.from_file or None, "--recursive": inputs.recursive or None, "--jobs": inputs.jobs}
        for flag, value in (many | {"--scheduler": inputs.scheduler, "--suffix": self.suffix}).items():
            if value is not None:
                raise click.UsageError(f"{flag} is for many files; add --out-dir DIR, and leave out OUT")
        if len(inputs.names) != 2:
            raise click.UsageError("name one input and one output, or any number of inputs and --out-dir DIR")
        source, target = inputs.names
        if is_folder(source):
            raise FileError(f"{input_name(source)} is a folder; name a file in it, or give --out-dir in place of OUT")
        return source, target


def _checked_suffix(suffix: str, suffixes: tuple[str, ...]) -> str:
    suffix = suffix if "." in suffix else f".{suffix}"
    if not suffix.lower().endswith(suffixes) or os.path.basename(suffix) != suffix:
        raise UsageError(f"--suffix must be a name's ending in one of {', '.join(suffixes)}, not {suffix!r}")
    return suffix


def _closing_line(reports: Sequence[Report], out_dir: str | None, seconds: float) -> str:
    counts = Counter(report.status for report in reports)
    if out_dir is None:
        done = f"{counts['ok']:,} read"
    else:
        done = f"{output_name(out_dir)}: {counts['ok']:,} written, {counts['skipped']:,} skipped"
    errors = [report.done.errors[0] for report in reports if report.done and report.done.errors]
    measured = f", measured error at most {max(errors):.4g} px" if errors else ""
    return f"{done}, {counts['failed']:,} failed{measured}, {seconds:.2f} s"


def _exit_if_failed(reports: Sequence[Report]) -> None:
    if any(report.status == "failed" for report in reports):
        click.get_current_context().exit(1)


def inputs(usage: str = "IN...") -> options.Decorator:
    """Hands a command `inputs`."""
    return options.group(
        "inputs",
        Inputs,
        click.argument("names", metavar=usage, nargs=-1, type=UNDECIDED),
        click.option("--recursive", "-r", is_flag=True, help="Enter the subfolders of a folder too."),
        click.option(
            "--from-file",
            type=INPUT,
            multiple=True,
            metavar="LIST",
            help="Read more input names from this file, one on each line; - is standard input. May be repeated.",
        ),
        click.option(
            "--jobs",
            type=click.IntRange(1, MAX_THREADS),
            metavar="N",
            help="How many files to work on at a time.  [default: --threads]",
        ),
        click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster, as tcp://host:8786."),
        click.option(
            "--report",
            type=Output(None, folder_may_be_made=True),
            metavar="FILE",
            help="Write what was done as JSON or, for many files, as .csv.",
        ),
        options.resources,
    )


def files(name: str = "IN", only_many: bool = False, usual: str = ".tiff") -> options.Decorator:
    """Hands a command `files`. `name` is what its help calls an input."""
    return options.group(
        "files",
        Files,
        click.option(
            "--out-dir",
            type=UNDECIDED,
            required=only_many,
            metavar="DIR",
            help="Do many files or folders, and write the outputs here.",
        ),
        click.option(
            "--suffix",
            metavar="ENDING",
            help=f"The ending of those outputs, which picks their format.  [default: {usual}]",
        ),
        click.option("--skip-existing", is_flag=True, help="Keep finished outputs, unless their input is newer."),
        inputs(f"[{name}]..." if only_many else f"{name} OUT | {name}... --out-dir DIR"),
    )
