"""Compiled kernels kept on disk, for a process that would otherwise spend its life tracing and compiling.

JAX's own cache is keyed on the traced program, so it saves only the compiling. This one is keyed on the
arguments' structure and on our source, and saves the tracing too. It is off unless `keep_in` turns it on.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_MOST_FILES = 256
_folder: Path | None = None
_loaded: dict[str, Any] = {}
_locks: dict[str, Any] = {}


@contextlib.contextmanager
def keep_in(folder: Path | None) -> Iterator[None]:
    """Use `folder` for a while. The kernels called meanwhile must hold no user's function."""
    global _folder
    _folder = folder
    try:
        yield
    finally:
        _folder = None


def _is_private(folder: Path) -> bool:
    """The files are machine code, so a folder that someone else can write to is not used."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return False
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


@functools.cache
def _build() -> bytes:
    """Everything but the arguments that the machine code depends on."""
    import jax
    import jaxlib.version

    device, cpu = jax.local_devices()[0], Path("/proc/cpuinfo")
    lines = cpu.read_text().splitlines() if cpu.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), platform.node())
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    facts = (jax.__version__, jaxlib.version.__version__, device.device_kind, device.client.platform_version)
    digest = hashlib.sha256(repr((*facts, features, settings, platform.python_version())).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.digest()


def _save(path: Path, content: bytes) -> None:
    with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".kernel", delete=False) as file:
        file.write(hashlib.sha256(content).digest() + content)
    Path(file.name).replace(path)
    for old in sorted(path.parent.glob("*.kernel"), key=lambda kept: kept.stat().st_mtime)[:-_MOST_FILES]:
        old.unlink()


def _load_or_compile(path: Path, function: Any, arguments: tuple, static: dict[str, Any]) -> Any:
    import jax
    from jax.experimental import serialize_executable

    # The cache is a convenience: whatever is wrong with it, we compile instead.
    usable = _is_private(path.parent)
    with contextlib.suppress(Exception):
        if usable and hashlib.sha256((content := path.read_bytes())[32:]).digest() == content[:32]:
            code, inputs, outputs = pickle.loads(content[32:])
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, execution_devices=jax.local_devices()[:1]
            )
    compiled = function.lower(*arguments, **static).compile()
    with contextlib.suppress(Exception):
        if usable:
            _save(path, pickle.dumps(serialize_executable.serialize(compiled)))
    return compiled


def call(function: Any, *arguments: Any, **static: Any) -> Any:
    """A jitted `function` of these arguments, its static ones by keyword."""
    if (folder := _folder) is None:
        return function(*arguments, **static)
    import jax

    types = jax.tree.map(lambda x: str(jax.typeof(x)) + str(jax.typeof(x).weak_type), arguments)
    signature = (function.__module__, function.__name__, types, static, jax.numpy.result_type(float).name)
    key = hashlib.sha256(_build() + pickle.dumps(signature)).hexdigest()[:32]
    with _locks.setdefault(key, threading.Lock()):
        if key not in _loaded:
            _loaded[key] = _load_or_compile(folder / f"{key}.kernel", function, arguments, static)
    return _loaded[key](*arguments)
