"""A digest of a file's bytes, kept in the file where other programs neither read it nor copy it.

A seal gives the length of its file too, in a label. Damage to the label, or a change of length as when a
program adds to the file, leaves a file that has no seal and is read without this check.
"""

import hashlib
import os
import re
from functools import partial
from pathlib import Path
from typing import BinaryIO

SIZE = 95

_ANY_LABEL = re.compile(rb"fbljax [0-9a-f]{16} sha256 ")


def _label(file: BinaryIO) -> bytes:
    return b"fbljax %016x sha256 " % file.seek(0, os.SEEK_END)


def _seal(file: BinaryIO, start: int) -> bytes:
    """The seal that belongs at `start`. It covers every byte but its own."""
    digest = hashlib.sha256()
    file.seek(0)
    while block := file.read(min(2**20, start - file.tell())):
        digest.update(block)
    file.seek(start + SIZE)
    for block in iter(partial(file.read, 2**20), b""):
        digest.update(block)
    return _label(file) + digest.hexdigest().encode()


def seal(path: Path, start: int) -> None:
    """Write the seal over the bytes from `start`, which may be the end of the file."""
    with path.open("rb+") as file:
        file.truncate(max(start + SIZE, file.seek(0, os.SEEK_END)))
        text = _seal(file, start)
        file.seek(start)
        file.write(text)


def verify(path: Path, start: int) -> None:
    """Call this before a parser sees the file: not all of them survive a damaged one."""
    with path.open("rb") as file:
        file.seek(max(start, 0))
        found = file.read(SIZE)
        if _ANY_LABEL.search(found, 1):
            raise ValueError("it is damaged: its end is cut off")
        if found.startswith(_label(file)) and found != _seal(file, start):
            raise ValueError("it is damaged: its content does not match the digest that was saved with it")
