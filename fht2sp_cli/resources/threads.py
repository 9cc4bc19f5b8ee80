"""Spread tasks over threads. The calling thread works too, so one thread means no other is started."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from fht2sp_cli.limits import MAX_THREADS

Task = TypeVar("Task")
Result = TypeVar("Result")

_pool: ThreadPoolExecutor


def _start_pool() -> None:
    """Threads start on demand and are kept: starting one takes a fair part of a small transform's time."""
    global _pool
    _pool = ThreadPoolExecutor(MAX_THREADS, thread_name_prefix="fht2sp")


_start_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_pool)


def share_out(work: Callable[[Task], Result], tasks: Sequence[Task], threads: int) -> list[Result]:
    """`[work(task) for task in tasks]`. After a failure or Ctrl-C no further task starts."""
    if threads <= 1 or len(tasks) <= 1:
        return [work(task) for task in tasks]
    results: dict[int, Result] = {}
    waiting, lock = list(reversed(range(len(tasks)))), threading.Lock()

    def take_tasks() -> None:
        try:
            while True:
                with lock:
                    if not waiting:
                        return
                    index = waiting.pop()
                results[index] = work(tasks[index])
        finally:
            with lock:
                waiting.clear()

    helpers = [_pool.submit(take_tasks) for _ in range(min(threads, len(tasks)) - 1)]
    try:
        take_tasks()
    finally:
        failures = [helper.exception() for helper in helpers if not helper.cancel()]
    for failure in filter(None, failures):
        raise failure
    return [results[index] for index in range(len(tasks))]
