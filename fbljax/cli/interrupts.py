"""Make Ctrl-C stop the command quietly, wherever it lands."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def dependable_interrupts() -> Iterator[None]:
    """After Ctrl-C, the block ends with a KeyboardInterrupt and prints nothing about it.

    Left alone, Python prints and then drops an interrupt that lands in a garbage-collector or weak-reference
    callback, of which JAX and h5py run many, and one that lands in an import may become another exception.
    """
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    interrupted = False
    retry = threading.Timer(0, lambda: None)
    usual_hook = sys.unraisablehook

    def on_signal(number: int, frame: object) -> None:
        nonlocal interrupted
        interrupted = True
        raise KeyboardInterrupt

    def on_dropped(dropped: Any) -> None:
        nonlocal retry
        if not interrupted:
            usual_hook(dropped)
        elif isinstance(dropped.exc_value, KeyboardInterrupt):
            retry = threading.Timer(0.01, signal.raise_signal, [signal.SIGINT])
            retry.start()

    signal.signal(signal.SIGINT, on_signal)
    sys.unraisablehook = on_dropped
    try:
        yield
    finally:
        retry.cancel()
        sys.unraisablehook = usual_hook
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if interrupted:
            raise KeyboardInterrupt
