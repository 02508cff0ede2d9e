"""Running jobs on this machine's cores."""

import collections
import itertools
import os
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from threading import Event, Lock
from typing import Any, TypeVar

from threadpoolctl import OpenBLASController, ThreadpoolController

T = TypeVar("T")

_MOST_THREADS = 16
_IDLE: dict[tuple, list[ThreadPoolExecutor]] = {}


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def _blas_in_hand() -> Iterator[None]:
    """From threadpoolctl 3.8, the first thread to limit OpenBLAS owns it, and the others are ignored."""
    release = getattr(OpenBLASController, "clear_controlling_thread", lambda force: None)
    release(force=True)
    yield
    release(force=False)


class _LoneBlas:
    """While any thread is inside, BLAS starts none of its own, which would fight with ours for the cores.

    Each sets the limit, as MKL keeps one a thread. The last to leave restores what the first found.
    """

    def __init__(self) -> None:
        self._lock, self._inside = Lock(), 0
        self._libraries: Any = None

    def __enter__(self) -> None:
        with self._lock, _blas_in_hand():
            self._libraries = self._libraries or ThreadpoolController().select(user_api="blas")
            limit = self._libraries.limit(limits=1)
            if not self._inside:
                self._first = limit
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock, _blas_in_hand():
            self._inside -= 1
            if not self._inside:
                self._first.restore_original_limits()


lone_blas = _LoneBlas()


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


def _shares(threads: int) -> tuple[tuple[int, ...], ...]:
    """The usable cores, dealt out among the threads."""
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    return tuple(tuple(cores[i::threads]) for i in range(threads)) if len(cores) >= threads else ()


def _take_share(left: list[tuple[int, ...]]) -> None:
    with suppress(OSError, IndexError):
        os.sched_setaffinity(0, left.pop())


@contextmanager
def on_any_core() -> Iterator[None]:
    """For a job that may start threads, which would otherwise keep to the job's share for good."""
    if not hasattr(os, "sched_getaffinity"):
        yield
        return
    share = os.sched_getaffinity(0)
    _take_share([tuple(os.sched_getaffinity(os.getpid()))])
    try:
        yield
    finally:
        _take_share([tuple(share)])


@contextmanager
def _pool(threads: int, stop: Event | None = None, shares: tuple = ()) -> Iterator[ThreadPoolExecutor]:
    """A pool for the caller alone, who must have collected every result on leaving.

    It is kept for the next caller, as starting threads costs a tenth of a quick sweep. After an error, jobs
    that have not begun are dropped. Ctrl-C does not wait for those that have.
    """
    idle = _IDLE.setdefault((os.getpid(), threads, shares), [])  # threads do not survive a fork
    try:
        pool = idle.pop()
    except IndexError:
        pool = ThreadPoolExecutor(threads, "fbljax", _take_share, (list(shares),))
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

    With no spare ones, each thread keeps to cores of its own. In a virtual machine Linux would otherwise run
    threads that wake each other, as Python's do, on one core. Such jobs start threads only `on_any_core`.
    """
    jobs = iter(jobs)
    first = list(itertools.islice(jobs, min(usable_cores() + spare, _MOST_THREADS)))
    threads, jobs = max(len(first), 1), itertools.chain(first, jobs)
    with (
        _pool(threads, stop, () if spare else _shares(threads)) as pool,
        closing(bounded_map(pool.submit, jobs, 4 * threads)) as results,
    ):
        for result in results:
            receive(result)


@contextmanager
def in_background(jobs: Iterable[Callable[[], T]]) -> Iterator[Iterator[T]]:
    """The results of jobs that one thread works through while the caller does something else."""
    with _pool(1) as pool:
        yield map(Future.result, [pool.submit(job) for job in jobs])
