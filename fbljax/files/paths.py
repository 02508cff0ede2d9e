"""File endings, reading, and writing by rename so that a failure never damages an existing file."""

import errno
import os
import shutil
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


def expanded(path: PathLike) -> Path:
    """`path` with a leading `~` replaced, where it names a home folder."""
    return Path(os.path.expanduser(path))  # noqa: PTH111 (Path.expanduser raises on names like ~draft.csv)


def ending(path: PathLike, known: Collection[str]) -> str:
    """The ending of `path` in lower case, which must be one of `known`."""
    suffix = Path(path).suffix.lower()
    if suffix not in known:
        *most, last = known
        found = f"the unknown ending {suffix!r}" if suffix else "no ending"
        raise ValueError(f"{os.fspath(path)!r} has {found}: use {', '.join(most)} or {last}")
    return suffix


@contextmanager
def reading(path: PathLike) -> Iterator[Path]:
    """Yield the file, which can be opened and is not empty. A ValueError from the block gets its name."""
    file = expanded(path)
    try:
        if file.exists() and not (file.is_file() or file.is_dir()):  # readers open it more than once
            raise ValueError("it is a pipe or a device: save the data in a file")
        with file.open("rb") as stream:
            if not stream.read(1):
                raise ValueError("the file is empty")
        yield file
    except ValueError as error:
        raise ValueError(f"cannot read {os.fspath(path)!r}: {error}") from error


def check_writable(path: PathLike) -> None:
    """Raise a ValueError now if `replacing(path)` is bound to fail later. Leaves nothing behind."""
    try:
        _scratch_beside(_target(path)).unlink()
    except OSError as error:
        raise ValueError(f"cannot write {os.fspath(path)!r}: {error.strerror}") from None


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch file, which takes the place of `path` only if the block succeeds.

    An existing file keeps its permissions, and a symbolic link keeps pointing at it.
    """
    scratch = None
    try:
        target = _target(path)
        scratch = _scratch_beside(target)
        if target.exists():
            shutil.copymode(target, scratch)
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(target)
    except OSError as error:  # name the user's file, not the scratch file
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from error
    finally:
        if scratch is not None:
            scratch.unlink(missing_ok=True)


def _target(path: PathLike) -> Path:
    target = Path(os.path.realpath(expanded(path)))
    if not target.parent.is_dir():
        raise OSError(errno.ENOENT, f"there is no folder {str(target.parent)!r}")
    if target.is_dir():
        raise OSError(errno.EISDIR, "it is a folder")
    if target.exists() and not target.is_file():
        raise OSError(errno.EINVAL, "it is not a regular file")
    if target.exists() and not os.access(target, os.W_OK):
        raise OSError(errno.EACCES, "the file is read-only")
    return target


def _scratch_beside(target: Path) -> Path:
    # Unlike tempfile's, this file gets the permissions that the user's umask asks for.
    scratch = target.with_name(f".fbljax-{uuid.uuid4().hex}.tmp")
    scratch.touch(exist_ok=False)
    return scratch
