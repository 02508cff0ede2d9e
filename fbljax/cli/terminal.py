"""Messages and progress, on standard error."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from fbljax.files.printable import printable

QUIET_SECONDS = 2.0  # shorter work shows no bar
LOG_SECONDS = 10.0  # between lines, where standard error is not a terminal


class WriteFailure(Exception):
    """The input was good, but the output could not be written."""


def say(message: str) -> None:
    """Print one plain line."""
    line = " ".join(part.strip() for part in message.split("\n"))
    print(printable(line), file=sys.stderr, flush=True)


@contextmanager
def opening(path: str) -> Iterator[None]:
    """A file that cannot be opened is bad input."""
    try:
        yield
    except OSError as error:
        raise ValueError(f"cannot read {path!r}: {error.strerror or error}") from None


@contextmanager
def writing() -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        target = repr(error.filename) if error.filename else "the output"
        raise WriteFailure(f"cannot write {target}: {error.strerror or error}") from error


@contextmanager
def progress(task: str) -> Iterator[Callable[[int, int], None]]:
    """Yield `report(done, total)`. Long work gets a bar on a terminal, and elsewhere a line now and then.

    A thread does the showing, because nothing is reported while JAX compiles.
    """
    latest = (0, 0)
    finished = threading.Event()

    def report(done: int, total: int) -> None:
        nonlocal latest
        latest = (done, total)

    def show_lines() -> None:
        while not finished.wait(LOG_SECONDS):
            done, total = latest
            if total:
                say(f"{task}: {100 * done // total}% of {total:,} points")

    def show_bar() -> None:
        if finished.wait(QUIET_SECONDS):
            return
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            row = bar.add_task(task, total=None)
            while not finished.wait(0.1):
                done, total = latest
                bar.update(row, completed=done, total=total if done else None)

    watcher = threading.Thread(target=show_bar if sys.stderr.isatty() else show_lines, daemon=True)
    watcher.start()
    try:
        yield report
    finally:
        finished.set()
        watcher.join()
