"""A batch on dask.distributed. Only names travel: the workers read and write a shared file system.

An output appears whole or not at all, so Dask can safely run a file again after its worker has died.
"""

import asyncio
import functools
import logging
import os
import pickle
import pkgutil
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from fht2sp_cli import __version__
from fht2sp_cli.errors import Fht2spError, ResourceError, UsageError, explain
from fht2sp_cli.files.names import printable, reason
from fht2sp_cli.files.streams import is_stream
from fht2sp_cli.jobs.operation import Job
from fht2sp_cli.jobs.report import Finished, Report
from fht2sp_cli.jobs.single import attempt
from fht2sp_cli.resources.limits import Limits
from fht2sp_cli.resources.workspace import Context, Notify, Workspace

VERSION = __version__  # what `check_workers` asks each worker for

_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.02
_QUIET_SECONDS = 5  # without a result, after which the cluster is asked whether it has workers
_IN_FLIGHT = 2000
_MOST_NAMED = 3  # workers, in one message
_LOST = "the scheduler was lost"
_WORKER_SHARE = 0.6  # of a worker's own memory limit; Dask pauses it at 0.8


def connect(address: str) -> Any:
    """A Dask client, to be used in a `with` statement."""
    try:
        import distributed
        from distributed.comm import addressing, registry
    except ImportError:
        raise Fht2spError(
            '--scheduler needs Dask, the extra "cluster"; run pip install ".[cluster]" in the checkout'
        ) from None
    for name in ("distributed", "distributed.client"):  # they log tracebacks of what we report ourselves
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        scheme, place = addressing.parse_address(address)
        registry.get_backend(scheme)
        addressing.parse_host_port(place)
    except (ValueError, TypeError) as error:
        raise UsageError(f"{printable(address)!r} is no scheduler address; write it like tcp://host:8786") from error
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, TypeError, ValueError) as error:
        raise Fht2spError(
            f"no Dask scheduler answers at {printable(address)} ({reason(error)}); start one with `dask scheduler`"
        ) from error


def check_workers(client: Any) -> None:
    """Refuse a cluster on which any worker lacks this version of the package."""
    answers = client.run(pkgutil.resolve_name, f"{__name__}:VERSION", on_error="return")
    faults = [
        f"{address} " + (f"has version {answer}" if isinstance(answer, str) else f"cannot load it ({reason(answer)})")
        for address, answer in sorted(answers.items())
        if answer != VERSION and not isinstance(answer, OSError)  # one that has just died is Dask's concern
    ]
    if faults:
        others = f", and {len(faults) - _MOST_NAMED:,} more" * (len(faults) > _MOST_NAMED)
        raise Fht2spError(
            f"every Dask worker needs fht2sp {VERSION}, but {', '.join(faults[:_MOST_NAMED])}{others}; "
            "install it there and restart the worker"
        )


def run_on_cluster(
    client: Any, jobs: Sequence[Job], at_once: int | None, limits: Limits, finished: Finished, notify: Notify
) -> str:
    """Run jobs until all are done, or until the cluster fails. Returns why any job was left undone."""
    limits = limits._replace(scratch_dir=limits.scratch_dir and str(Path(limits.scratch_dir).absolute()))
    waiting, running = list(reversed(range(len(jobs)))), dict[Any, int]()
    last_news = time.monotonic()
    while (waiting or running) and client.status == "running":
        while waiting and len(running) < (at_once or _IN_FLIGHT):
            parcel = pickle.dumps(_Parcel(jobs[waiting[-1]], limits))
            running[client.submit(pickle.loads, parcel, pure=False)] = waiting.pop()
        # Polled, because Dask's callbacks print tracebacks when the connection drops.
        time.sleep(_POLL_SECONDS)
        for future in [future for future in running if future.done()]:
            index = running.pop(future)
            try:
                report = future.result()._replace(job=jobs[index])
            except (Exception, asyncio.CancelledError) as error:
                if future.cancelled() or client.status != "running":
                    return _LOST
                try:
                    check_workers(client)  # one may have joined since the start
                except Fht2spError as fault:
                    return str(fault)
                except OSError:
                    return _LOST
                cause = f"the cluster could not run it ({reason(error)}); run again with --skip-existing"
                report = Report(jobs[index], "failed", error=cause)
            finished(index, report)
            last_news = time.monotonic()
        if time.monotonic() - last_news > _QUIET_SECONDS:
            if not client.scheduler_info().get("workers"):
                notify("the cluster has no workers; waiting for one (start it with `dask worker ADDRESS`)")
            last_news = time.monotonic()
    return _LOST


class _Parcel(NamedTuple):
    """A job that runs when it is unpickled.

    Dask shuts down a worker that cannot load a task. A task that only holds bytes always loads, so a worker
    without our package gives an ordinary error, and the scheduler does not need the package at all.
    """

    job: Job
    limits: Limits

    def __reduce__(self) -> tuple[Any, ...]:
        source, target = self.job.source, self.job.target
        job = self.job._replace(source=str(Path(source).absolute()), target=target and str(Path(target).absolute()))
        return _on_worker, (job, self.limits, VERSION)


def _on_worker(job: Job, limits: Limits, version: str) -> Report:
    import distributed

    if version != VERSION:
        raise ImportError(f"the worker has fht2sp {VERSION}, not {version}")
    worker = distributed.get_worker()
    own_limit = worker.memory_manager.memory_limit
    limits = Limits(
        limits.threads or 1, limits.max_memory or int((own_limit or 0) * _WORKER_SHARE) or None, limits.scratch_dir
    )
    # The nanny kills a worker by its resident memory. That counts the pages of scratch files, although the system
    # takes them back whenever it needs to. So a job that needs such files runs in a child, which is not counted.
    may_map = not own_limit or is_stream(job.source)  # a pipe can be read only once
    report = _attempt(job, limits, worker.state.nthreads, may_map)
    if report.lacked_room and not may_map:
        report = _in_a_child(job, limits, worker.state.nthreads)
    return report


def _attempt(job: Job, limits: Limits, among: int, may_map: bool = True) -> Report:
    """Run a job with its share of the process's memory, as one `among` so many."""
    try:
        workspace = _workspace(limits.max_memory, limits.scratch_dir).share(among)
    except ResourceError as error:
        return Report(job, "failed", error=explain(error), lacked_room=True)
    workspace.may_map = may_map
    return attempt(job, Context(limits.threads or 1, workspace))


def _in_a_child(job: Job, limits: Limits, among: int) -> Report:
    program = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import _as_child; _as_child()"
    command = [sys.executable, "-c", program, *sys.path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        assert child.stdin is not None and child.stdout is not None
        pickle.dump((job, limits, among), child.stdin)
        child.stdin.flush()
        answer = child.stdout.read()
    if not answer:
        return Report(job, "failed", error=f"its process ended with status {child.returncode}; check the worker's log")
    return pickle.loads(answer)


def _as_child() -> None:
    arguments = pickle.load(sys.stdin.buffer)

    def end_with_the_worker() -> None:
        os.read(0, 1)  # which returns when the pipe is closed
        os._exit(1)

    threading.Thread(target=end_with_the_worker, daemon=True).start()
    pickle.dump(_attempt(*arguments), sys.stdout.buffer)


@functools.cache
def _workspace(limit: int | None, scratch_dir: str | None) -> Workspace:
    """One budget for each worker process, measured before its first file."""
    return Workspace(limit, scratch_dir)
