"""Messages and progress, on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

QUIET_SECONDS = 2.0  # shorter work shows no progress
LOG_SECONDS = 10.0  # between lines, where standard error is not a terminal


class WriteFailure(Exception):
    """The input was good, but the output could not be written."""


def say(message: str) -> None:
    """Print one plain line. Control characters, which a terminal would obey, are spelled out."""
    line = " ".join(part.strip() for part in message.split("\n"))
    print("".join(c if c.isprintable() else ascii(c)[1:-1] for c in line), file=sys.stderr, flush=True)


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
    """Yield `report(done, total)`: silent at first, then a bar on a terminal or a line now and then."""
    due = time.monotonic() + QUIET_SECONDS
    show: Callable[[int, int], None] | None = None

    def report(done: int, total: int) -> None:
        nonlocal due, show
        if show is not None:
            show(done, total)
        elif time.monotonic() >= due and done < total:
            if sys.stderr.isatty():
                show = stack.enter_context(_bar(task))
                show(done, total)
            elif done:
                say(f"{task}: {100 * done // total}% of {total:,} points")
                due = time.monotonic() + LOG_SECONDS

    with ExitStack() as stack:
        yield report


@contextmanager
def _bar(task: str) -> Iterator[Callable[[int, int], None]]:
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        row = bar.add_task(task)
        yield lambda done, total: bar.update(row, completed=done, total=total)
