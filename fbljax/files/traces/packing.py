"""Compressed files and archives. What they hold is copied to a scratch folder, up to the limit of size."""

import bz2
import gzip
import lzma
import tarfile
import uuid
import zipfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

from fbljax.files.results.versions import parsing
from fbljax.files.traces.names import listing
from fbljax.files.traces.values import require_bytes

_COMPRESSIONS: dict[str, tuple[tuple[bytes, ...], Any]] = {
    "gzip": ((b"\x1f\x8b",), gzip),
    "bzip2": (tuple(b"BZh%d%s" % (n, x) for n in range(1, 10) for x in (b"1AY&SY", b"\x17rE8P\x90")), bz2),
    "xz": ((b"\xfd7zXZ\0",), lzma),
}


def copied(opener: Callable[[], IO[bytes] | None], kind: str, scratch: Path) -> Path:
    """The copy's name is ours, so that no name in an archive can lead out of the folder."""
    copy, size = scratch / uuid.uuid4().hex, 0
    with parsing(kind):
        source = opener()
    assert source is not None
    with source, copy.open("wb") as target:
        while True:
            with parsing(kind):
                block = source.read(2**20)
            if not block:
                break
            size += len(block)
            require_bytes(size, unpacked=True)
            target.write(block)
    return copy


def decompressed(path: Path, start: bytes, scratch: Callable[[], Path]) -> Path | None:
    for kind, (signatures, module) in _COMPRESSIONS.items():
        if start.startswith(signatures):
            return copied(partial(module.open, path, "rb"), kind, scratch())
    return None


def choose_member(names: Sequence[str], member: str | None, kind: str = "file") -> int:
    """The place of the only name, or of the one asked for, with or without its folders."""
    places = list(range(len(names)))
    if member is not None:
        for spelling in (str, str.casefold, lambda name: PurePosixPath(name).name.casefold()):
            if places := [
                at for at, name in enumerate(names) if spelling(name) in (member, member.casefold())
            ]:
                break
    if len(places) == 1:
        return places[0]
    if not names:
        raise ValueError(f"it holds no {kind} with anything in it")
    named = "" if member is None else f" named {member[:80]!r}"
    raise ValueError(
        f"it holds {f'several {kind}s' if places else f'no {kind}'}{named}. Give member (--member) as one "
        f"of {listing(names)}"
    )


def _is_content(name: str) -> bool:
    """Not what a desktop adds to an archive."""
    path = PurePosixPath(name)
    return not (
        "__MACOSX" in path.parts or path.name.startswith("._") or path.name in (".DS_Store", "Thumbs.db")
    )


def zip_names(path: Path) -> list[str]:
    with parsing("zip or workbook"), zipfile.ZipFile(path) as archive:
        return archive.namelist()


def from_zip(path: Path, member: str | None, scratch: Path) -> tuple[Path, str]:
    """A copy of the member, and its name."""
    with zipfile.ZipFile(path) as archive:
        entries = [x for x in archive.infolist() if not x.is_dir() and _is_content(x.filename)]
        entry = entries[choose_member([x.filename for x in entries], member)]
        if entry.flag_bits & 1:
            raise ValueError(f"{entry.filename[:80]!r} in it has a password: unpack it first")
        return copied(partial(archive.open, entry), "zip", scratch), entry.filename


def from_tar(path: Path, member: str | None, scratch: Path) -> tuple[Path, str]:
    with path.open("rb") as file:
        with parsing("tar"):
            archive = tarfile.TarFile(fileobj=file)
            entries = [x for x in archive if x.isfile() and _is_content(x.name)]
        entry = entries[choose_member([x.name for x in entries], member)]
        return copied(partial(archive.extractfile, entry), "tar", scratch), entry.name
