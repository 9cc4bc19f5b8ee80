"""A batch on dask.distributed. Only names travel: the workers read and write a shared file system.

An output appears whole or not at all, so Dask can safely run a file again after its worker has died.
"""

import asyncio
import dataclasses
import functools
import logging
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from fht2sp_cli import __version__
from fht2sp_cli.batch.outcome import Outcome, run_task
from fht2sp_cli.batch.tasks import Task
from fht2sp_cli.engine import kernels
from fht2sp_cli.errors import Fht2spError, ResourceError, UsageError
from fht2sp_cli.files.names import printable, reason
from fht2sp_cli.pipeline import Job
from fht2sp_cli.resources.context import Context
from fht2sp_cli.resources.workspace import Workspace

_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.02
_QUIET_SECONDS = 5  # without a result, after which the cluster is asked whether it has workers
_IN_FLIGHT = 2000
_WORKER_SHARE = 0.6  # of a worker's own memory limit; Dask pauses it at 0.8


class Limits(NamedTuple):
    """The resource options, which apply to each worker process."""

    threads: int | None
    max_memory: int | None
    scratch_dir: Path | None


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


def run(
    client: Any,
    tasks: Sequence[Task],
    job: Job,
    skip_existing: bool,
    jobs: int | None,
    limits: Limits,
    finished: Callable[[Outcome], None],
    notify: Callable[[str], None],
) -> None:
    """Tell `finished` of each task's outcome, until all are done or the scheduler is lost.

    At most `jobs` files are with the cluster at a time.
    """
    limits = limits._replace(scratch_dir=limits.scratch_dir and limits.scratch_dir.absolute())
    waiting, running = list(reversed(tasks)), dict[Any, Task]()
    last_news = time.monotonic()
    while (waiting or running) and client.status == "running":
        while waiting and len(running) < (jobs or _IN_FLIGHT):
            absolute = Task(*(str(Path(name).absolute()) for name in waiting[-1]))
            future = client.submit(_on_worker, absolute, job, skip_existing, limits, __version__, pure=False)
            running[future] = waiting.pop()
        # Polled, because Dask's callbacks print tracebacks when the connection drops.
        time.sleep(_POLL_SECONDS)
        for future in [future for future in running if future.done()]:
            outcome = _outcome(running.pop(future), future)
            if future.cancelled() or client.status != "running":
                return
            finished(outcome)
            last_news = time.monotonic()
        if time.monotonic() - last_news > _QUIET_SECONDS:
            if not client.scheduler_info().get("workers"):
                notify("the cluster has no workers; waiting for one (start it with `dask worker ADDRESS`)")
            last_news = time.monotonic()


def _outcome(task: Task, future: Any) -> Outcome:
    try:
        return dataclasses.replace(future.result(), task=task)
    except (Exception, asyncio.CancelledError) as error:
        cure = "run again with --skip-existing, with this version of fht2sp on every worker"
        return Outcome(task, "failed", f"the cluster could not run it ({reason(error)}); {cure}")


def _on_worker(task: Task, job: Job, skip_existing: bool, limits: Limits, version: str) -> Outcome:
    import distributed

    if version != __version__:
        return Outcome(task, "failed", f"the worker has fht2sp {__version__}, not {version}; install the same one")
    worker = distributed.get_worker()
    own_limit = worker.memory_manager.memory_limit
    try:
        workspace = _workspace(limits.max_memory or (own_limit and int(own_limit * _WORKER_SHARE)), limits.scratch_dir)
    except ResourceError as error:
        return Outcome(task, "failed", str(error))
    outcome = run_task(task, job, skip_existing, Context(limits.threads or 1, workspace.share(worker.state.nthreads)))
    slow = kernels.slow_notice()
    return dataclasses.replace(outcome, notices=(*outcome.notices, f"a worker is {slow}")) if slow else outcome


@functools.cache
def _workspace(limit: int | None, scratch_dir: Path | None) -> Workspace:
    """One budget for each worker process, measured before its first file."""
    return Workspace(limit or None, scratch_dir)
