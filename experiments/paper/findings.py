"""Ways to judge a computed result against a statement."""

from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from experiments.paper.features import peak_indices

ROUGHLY = 0.05  # what "about", "close" and "significant" are taken to mean, as a relative difference


class Finding(NamedTuple):
    shown: str
    holds: bool


def rounds_to(printed: str, values: Sequence[float]) -> Finding:
    """There is one value, and it has the printed digits. It is shown with two more."""
    places = -int(Decimal(printed).as_tuple().exponent)
    shown = ", ".join(f"{value:.{places + 2}f}" for value in values)
    return Finding(shown or "none", [f"{value:.{places}f}" for value in values] == [printed])


def roughly(printed: str, values: Sequence[float]) -> Finding:
    near = len(values) == 1 and abs(values[0] / float(printed) - 1) < ROUGHLY
    return Finding(rounds_to(printed, values).shown, near)


def happens_once(name: str, values: Sequence[float]) -> Finding:
    shown = f"{name} = " + ", ".join(f"{value:.4g}" for value in values) if values else "never"
    return Finding(shown, len(values) == 1)


def _everywhere(holds: np.ndarray, things: str) -> Finding:
    return Finding(f"{holds.sum()} of {holds.size} {things}", bool(holds.all()))


def rising(curves: ArrayLike) -> Finding:
    return _everywhere(np.diff(curves) > 0, "steps")


def falling(curves: ArrayLike) -> Finding:
    return rising(np.negative(curves))


def convex(x: np.ndarray, curves: ArrayLike) -> Finding:
    """Each chord is steeper than the one before."""
    return _everywhere(np.diff(np.diff(curves) / np.diff(x)) > 0, "points")


def single_peaked(curves: Sequence[np.ndarray]) -> Finding:
    counts = [peak_indices(curve).size for curve in curves]
    return Finding(", ".join(map(str, counts)) + " peaks", set(counts) == {1})


def percent(fraction: float) -> str:
    return f"{fraction:.2%}"
