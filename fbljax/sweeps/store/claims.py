"""The right to write to a store: one sweep has it at a time, and only for the store that it opened.

A lock keeps a second sweep out. It cannot stop a writer whose store was replaced, nor the workers of a sweep
that was killed. So a sweep also makes a folder of its own in the store, its claim, and reaches every file by
way of it: see `root_by`. When that folder goes, its writers can reach nothing.
"""

import errno
import os
import shutil
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fbljax.sweeps.store.chunks import LOCK, SCRATCH, refusal, root_by

_CRAY_NOT_SUPPORTED = 524  # the kernel's own ENOTSUPP, which has no name outside it
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, _CRAY_NOT_SUPPORTED)
_LOST = "the store was deleted, moved or taken by another sweep while this one was writing"


class Lost(FileNotFoundError):
    """A sweep's claim has gone."""


@contextmanager
def _locked(path: Path) -> Iterator[os.stat_result]:
    """Yield the identity of the locked file. The system frees the lock of a process that is killed."""
    from filelock import lock_descriptor

    with (path / LOCK).open("ab") as file:
        try:
            if not lock_descriptor(file.fileno(), blocking=False):
                raise refusal(path, "another sweep is writing to it. Let that one end, or stop it")
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            warnings.warn(
                f"the file system of {str(path)!r} has no locks: a second sweep there would stop this one",
                stacklevel=1,
            )
        yield os.fstat(file.fileno())


@contextmanager
def claiming(path: Path) -> Iterator[str]:
    """Yield a new claim, and end all earlier ones, with the half-written files of runs that were killed."""
    claim = uuid.uuid4().hex
    own, root = path / SCRATCH / claim, root_by(path, claim)
    own.parent.mkdir(parents=True, exist_ok=True)
    with _locked(path) as lock:
        try:
            own.mkdir()
            if not os.path.samestat(lock, (root / LOCK).stat()):
                raise Lost(errno.ENOENT, _LOST, str(path))
            for entry in (root / SCRATCH).iterdir():
                if not entry.is_dir():
                    entry.unlink(missing_ok=True)
                elif entry.name != claim:
                    shutil.rmtree(entry, ignore_errors=True)
            yield claim
        except (FileNotFoundError, ValueError) as error:
            if own.exists():
                raise
            raise Lost(errno.ENOENT, _LOST, str(path)) from error
        finally:
            shutil.rmtree(own, ignore_errors=True)
