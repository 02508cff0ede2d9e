"""The `fbljax` command: its subcommands, and how it ends.

A subcommand imports NumPy, JAX and xarray inside its function, and raises ValueError for bad input.
"""

import atexit
import gc
import os
import sys
import threading
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from fbljax._version import __version__
from fbljax.cli import plot, sweep
from fbljax.cli.design import command as design
from fbljax.cli.interrupts import dependable_interrupts
from fbljax.cli.repeats import Command
from fbljax.cli.simulate import command as simulate
from fbljax.cli.terminal import WriteFailure, say
from fbljax.cli.trace import command as trace
from fbljax.engine.running.cache import keep_in
from fbljax.sweeps.extras import MissingExtra

FAILED, BAD_INPUT, INTERRUPTED, PIPE_CLOSED = 1, 2, 130, 141

EPILOG = """\b
Examples:
  fbljax sweep --theta 0.01 --m 200 --snr-db -10:2:30 --eps optimal --out r.nc
  fbljax plot r.nc
  fbljax design --m 200 --snr-db 10 --bandwidth 1MHz --delay 1ms --violation 1e-5
  fbljax trace drive.csv --plot drive.png
  fbljax sweep --help
"""

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
app.command(cls=Command, epilog=sweep.EPILOG)(sweep.sweep)
app.command(cls=Command, epilog=design.EPILOG)(design.design)
app.command(cls=Command, epilog=simulate.EPILOG)(simulate.simulate)
app.command(cls=Command, epilog=trace.EPILOG)(trace.trace)
app.command(cls=Command, epilog=plot.EPILOG)(plot.plot)


@app.callback(invoke_without_command=True, epilog=EPILOG)
def _root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Show the version and exit.")] = False,
) -> None:
    """How much traffic a fading link carries under a queueing constraint when its codewords are short."""
    if version or context.invoked_subcommand is None:
        typer.echo(f"fbljax {__version__}" if version else context.get_help())
        raise typer.Exit


def _cache_folder() -> Path | None:
    """Where this user's compiled kernels are kept, unless FBLJAX_CACHE_DIR says otherwise."""
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fbljax"
    except RuntimeError:  # no home
        return None


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    if argv is None:  # the process is ours, and collecting garbage is a fifth of a short run
        gc.set_threshold(10_000)
        atexit.register(gc.freeze)
    try:
        with keep_in(_cache_folder() if argv is None else None):
            return _run(list(sys.argv[1:] if argv is None else argv))
    except KeyboardInterrupt:
        if argv is None and threading.active_count() > 1:
            os._exit(INTERRUPTED)  # Python would wait for threads that are inside the compiler
        return INTERRUPTED
    except BrokenPipeError:
        # Python flushes standard output once more as it exits, and would complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED


def _run(arguments: list[str]) -> int:
    command = typer.main.get_command(app)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            with dependable_interrupts(), command.make_context("fbljax", arguments) as context:
                command.invoke(context)
        except typer.Exit as stop:
            return stop.exit_code
        except typer.TyperException as error:
            return _fail(f"{error.format_message().rstrip('.')}. See --help", BAD_INPUT)
        except (ValueError, MissingExtra) as error:
            caught.clear()
            return _fail(str(error), BAD_INPUT)
        except WriteFailure as error:
            return _fail(str(error), FAILED)
        except MemoryError:
            return _fail("out of memory: use a smaller grid", FAILED)
        finally:  # last, so that a long table does not scroll them away
            for message in dict.fromkeys(str(warning.message) for warning in caught):
                say(f"warning: {message}")
    return 0


def _fail(message: str, status: int) -> int:
    say(f"error: {message}")
    return status
