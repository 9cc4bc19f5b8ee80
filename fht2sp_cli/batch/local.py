"""A batch on this machine. Files run side by side in threads, which share the plans and the memory budget."""

from collections.abc import Callable, Sequence

from fht2sp_cli.batch.outcome import Outcome, run_task
from fht2sp_cli.batch.tasks import Task
from fht2sp_cli.pipeline import Job
from fht2sp_cli.resources.context import Context
from fht2sp_cli.resources.threads import share_out


def run(
    tasks: Sequence[Task],
    job: Job,
    skip_existing: bool,
    jobs: int | None,
    context: Context,
    finished: Callable[[Outcome], None],
) -> None:
    """Tell `finished` of each task's outcome. The context's threads and memory are divided among the jobs."""
    jobs = min(jobs or context.threads, len(tasks), context.workspace.most_jobs)
    cramped = []

    def run_among(count: int, task: Task) -> None:
        part = Context(max(context.threads // count, 1), context.workspace.share(count))
        outcome = run_task(task, job, skip_existing, part)
        if outcome.lacked_room and count > 1:
            cramped.append(task)
        else:
            finished(outcome)

    share_out(lambda task: run_among(jobs, task), tasks, jobs)
    for task in cramped:  # too big for a share of the budget, but perhaps not for all of it
        run_among(1, task)
