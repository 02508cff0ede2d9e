"""The packages that only stores and clusters need."""

import importlib


class MissingExtra(ImportError):
    """A feature needs a package that is not installed."""


def require_extra(feature: str, *modules: str) -> None:
    for module in modules:
        try:
            importlib.import_module(module)
        except ImportError as error:
            raise MissingExtra(
                f"{feature} needs {module}, which cannot be imported. Install the cluster extra: run "
                'pip install ".[cluster]" in the fbljax checkout'
            ) from error
