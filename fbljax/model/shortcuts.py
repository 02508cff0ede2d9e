"""Keeps a subclass that states its own equation from inheriting what was derived from its parent's.

A model states an equation, such as a density, and may add shortcuts, such as a closed form or a promise that
it is smooth. Python would hand those shortcuts down to a subclass with another equation, which would then get
its parent's numbers in silence.
"""

import inspect
from collections.abc import Iterable, Mapping


def _generation(cls: type, name: str) -> int:
    """How far up the method resolution order `name` is defined: 0 in `cls` itself."""
    return next((n for n, ancestor in enumerate(cls.__mro__) if name in vars(ancestor)), len(cls.__mro__))


def is_outdated(cls: type, shortcut: str, equation: Iterable[str]) -> bool:
    """Whether `cls` overrides a method of the `equation` below the class that gave it the `shortcut`."""
    return any(_generation(cls, name) < _generation(cls, shortcut) for name in equation)


def drop_outdated(cls: type, base: type, derived_from: Mapping[str, Iterable[str]]) -> None:
    """Give `cls` the general version, from `base`, of each shortcut that is outdated.

    Args:
        derived_from: for the name of each shortcut, the names of the methods that it was derived from.
    """
    outdated = [name for name, equation in derived_from.items() if is_outdated(cls, name, equation)]
    for name in outdated:
        general = inspect.getattr_static(base, name)
        if inspect.getattr_static(cls, name) is not general:
            setattr(cls, name, general)


def inherits(cls: type, parent: type, names: Iterable[str]) -> bool:
    """Whether `cls` is `parent`, or a subclass that overrides none of these names."""
    return issubclass(cls, parent) and all(
        inspect.getattr_static(cls, name) is inspect.getattr_static(parent, name) for name in names
    )
