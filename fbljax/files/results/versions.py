"""Whether a file is ours, whole, and in a format that this release knows."""

import numbers
from collections.abc import Iterator
from contextlib import contextmanager

from fbljax._version import __version__
from fbljax.sweeps.labels import FORMAT_VERSION


def check_version(version: object) -> None:
    """Refuse a file by its `format_version`, which is None if it has none."""
    if not isinstance(version, numbers.Real) or not float(version) >= 1:
        raise ValueError("it has no format_version, so it is not a result of fbljax")
    if float(version) > FORMAT_VERSION:
        raise ValueError(
            f"it has format version {float(version):g}, and fbljax {__version__} reads up to version "
            f"{FORMAT_VERSION}: upgrade fbljax"
        )


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Give one message for the many kinds of exception that libraries raise on a damaged file."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"it is damaged or is not a {kind} file ({error})") from error
