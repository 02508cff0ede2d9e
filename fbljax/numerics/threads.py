"""Running jobs on this machine's cores."""

import collections
import itertools
import os
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from threading import Event
from typing import Any, TypeVar

T = TypeVar("T")

_MOST_THREADS = 16
_IDLE: dict[tuple[int, int], list[ThreadPoolExecutor]] = {}  # by process and size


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


@contextmanager
def _pool(threads: int, stop: Event | None = None) -> Iterator[ThreadPoolExecutor]:
    """A pool for the caller alone, who must have collected every result on leaving.

    It is kept for the next caller, as starting threads costs a tenth of a quick sweep. After an error, jobs
    that have not begun are dropped. Ctrl-C does not wait for those that have.
    """
    idle = _IDLE.setdefault((os.getpid(), threads), [])  # threads do not survive a fork
    try:
        pool = idle.pop()
    except IndexError:
        pool = ThreadPoolExecutor(threads, "fbljax")
    try:
        yield pool
    except BaseException as error:
        if stop:
            stop.set()
        pool.shutdown(wait=not isinstance(error, KeyboardInterrupt), cancel_futures=True)
        raise
    idle.append(pool)


def run_jobs(
    jobs: Iterable[Callable[[], T]], receive: Callable[[T], Any], stop: Event | None = None, spare: int = 0
) -> None:
    """Run the jobs on a thread a core: XLA spreads a tile as small as ours poorly over the cores itself.

    The calling thread only waits and receives, so it answers Ctrl-C at once, which it could not do inside
    the compiler. `stop` is set after an error, for long jobs to watch. `spare` threads cover jobs that
    also wait.
    """
    jobs = iter(jobs)
    first = list(itertools.islice(jobs, min(usable_cores() + spare, _MOST_THREADS)))
    threads = max(len(first), 1)
    with (
        _pool(threads, stop) as pool,
        closing(bounded_map(pool.submit, itertools.chain(first, jobs), 4 * threads)) as results,
    ):
        for result in results:
            receive(result)


@contextmanager
def in_background(jobs: Iterable[Callable[[], T]]) -> Iterator[Iterator[T]]:
    """The results of jobs that one thread works through while the caller does something else."""
    with _pool(1) as pool:
        yield map(Future.result, [pool.submit(job) for job in jobs])
