"""Compiled kernels kept on disk, for a process that would otherwise spend its life tracing and compiling.

JAX's own cache is keyed on the traced program, so it saves only the compiling. This one is keyed on the
arguments' structure and on our source, and saves the tracing too. It lives in FBLJAX_CACHE_DIR, or
if that is not set, where `keep_in` says. An empty value turns it off.
"""

import contextlib
import functools
import hashlib
import io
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
    """Make `folder` the default for a while."""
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
    except (OSError, ValueError):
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
    for source in sorted(Path(__file__).parents[2].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.digest()


def _save(path: Path, content: bytes) -> None:
    with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".kernel", delete=False) as file:
        file.write(hashlib.sha256(content).digest() + content)
    Path(file.name).replace(path)
    for old in sorted(path.parent.glob("*.kernel"), key=lambda kept: kept.stat().st_mtime)[:-_MOST_FILES]:
        old.unlink()


def _run_stored(content: bytes, arguments: tuple) -> Any:
    """The stored kernel, once it has shown that it runs. Loading alone does not show that."""
    import jax
    from jax.experimental.serialize_executable import deserialize_and_load

    code, inputs, outputs = pickle.loads(content)
    kernel = deserialize_and_load(code, inputs, outputs, execution_devices=jax.local_devices()[:1])
    return kernel, jax.block_until_ready(kernel(*arguments))


def _first_call(path: Path, function: Any, arguments: tuple, static: dict[str, Any]) -> tuple[Any, Any]:
    """The kernel and its result. Whatever is wrong with the cache, we compile instead."""
    from jax.experimental.serialize_executable import serialize

    with contextlib.suppress(Exception):
        if hashlib.sha256((content := path.read_bytes())[32:]).digest() == content[:32]:
            return _run_stored(content[32:], arguments)
    compiled = function.lower(*arguments, **static).compile()
    # What came from JAX's own cache serialises without its machine code, so only a copy that runs is kept.
    with contextlib.suppress(Exception):
        first = _run_stored(content := pickle.dumps(serialize(compiled)), arguments)
        _save(path, content)
        return first
    return compiled, compiled(*arguments)


class _OwnCodeOnly(pickle.Pickler):
    """Refuses a user's class or function, since the key does not cover its source."""

    def reducer_override(self, part: Any) -> Any:
        home = getattr(part, "__module__", "builtins") if callable(part) else "builtins"
        if home.partition(".")[0] not in ("fbljax", "builtins", "copyreg") or hasattr(part, "fingerprint"):
            raise pickle.PicklingError(home)
        return NotImplemented


def _key(function: Any, arguments: tuple, static: dict[str, Any]) -> str | None:
    import jax

    types = jax.tree.map(lambda x: str(jax.typeof(x)) + str(jax.typeof(x).weak_type), arguments)
    pickler = _OwnCodeOnly(signature := io.BytesIO())
    pickler.fast = True  # no memo, which would tell equal strings apart by their identity
    try:
        pickler.dump(
            (function.__module__, function.__name__, types, static, jax.numpy.result_type(float).name)
        )
    except (pickle.PicklingError, AttributeError):
        return None
    return hashlib.sha256(_build() + signature.getvalue()).hexdigest()[:32]


def call(function: Any, *arguments: Any, **static: Any) -> Any:
    """A jitted `function` of these concrete arguments, its static ones by keyword."""
    import jax

    chosen = os.environ.get("FBLJAX_CACHE_DIR")
    folder = _folder if chosen is None else chosen and Path(os.path.expanduser(chosen))  # noqa: PTH111
    if not folder or jax.default_device.value or (key := _key(function, arguments, static)) is None:
        return function(*arguments, **static)
    with _locks.setdefault(key, threading.Lock()):
        if key not in _loaded:
            if not _is_private(folder):
                return function(*arguments, **static)
            _loaded[key], result = _first_call(folder / f"{key}.kernel", function, arguments, static)
            return result
    return _loaded[key](*arguments)
