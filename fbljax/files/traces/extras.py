"""The packages that only some formats need."""

import importlib
from types import ModuleType

from fbljax.sweeps.extras import MissingExtra


def optional(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtra(
            f"reading .{extra} files needs {module.partition('.')[0]}, which cannot be imported. Install the "
            f'{extra} extra: run pip install ".[{extra}]" in the fbljax checkout'
        ) from error
