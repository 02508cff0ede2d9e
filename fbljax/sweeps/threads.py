"""Running jobs on this machine's cores."""

import collections
import os
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from threading import Event
from typing import Any, TypeVar

T = TypeVar("T")

_MOST_THREADS = 16


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def bounded_map(submit: Callable[[Any], Any], jobs: Iterable, most: int) -> Generator:
    """The results of the submitted jobs in order, with at most `most` in flight. The rest stay unread."""
    pending: collections.deque[Future] = collections.deque()
    try:
        for job in jobs:
            pending.append(submit(job))
            if len(pending) >= most:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def run_jobs(
    jobs: Iterable[Callable[[], T]], receive: Callable[[T], Any], stop: Event | None = None, spare: int = 0
) -> None:
    """Run the jobs on a thread a core: XLA spreads a tile as small as ours poorly over the cores itself.

    The calling thread only waits and receives, so it answers Ctrl-C at once, which it could not do inside
    the compiler. `stop` is set on leaving, for long jobs to watch. `spare` threads cover jobs that also wait.
    """
    threads = min(usable_cores() + spare, _MOST_THREADS)
    pool, wait = ThreadPoolExecutor(threads, "fbljax"), True
    try:
        with closing(bounded_map(pool.submit, jobs, 4 * threads)) as results:
            for result in results:
                receive(result)
    except KeyboardInterrupt:
        wait = False
        raise
    finally:
        if stop:
            stop.set()
        pool.shutdown(wait, cancel_futures=True)


def interruptibly(job: Callable[[], T]) -> T:
    """The result of one job that may have to compile."""
    results: list[T] = []
    run_jobs([job], results.append)
    return results[0]
