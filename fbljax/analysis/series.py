"""Statistics of measured powers in their order. They need no JAX."""

import math

import numpy as np

_FLOOR = 1e-6  # a gain of zero counts as this share of the mean


def levels_db(powers: np.ndarray) -> np.ndarray:
    """In decibels, and finite."""
    return 10 * np.log10(np.where(powers > 0, powers, _FLOOR * powers.mean() or _FLOOR))


def mean_db(powers: np.ndarray) -> float:
    mean = float(powers.mean())
    return 10 * math.log10(mean) if mean else -math.inf


def correlation(values: np.ndarray, adjacent: np.ndarray | None = None) -> float:
    """Between each value and the next, where that is `adjacent` to it. It is 0 if they do not vary."""
    if values.min() == values.max() or (adjacent is not None and not adjacent.any()):
        return 0.0
    centred = values - values.mean()
    if adjacent is None:
        return float(centred[1:] @ centred[:-1] / (centred @ centred))
    before, after = centred[:-1][adjacent], centred[1:][adjacent]
    scale = (before @ before + after @ after) / 2
    return float(before @ after / scale) if scale else 0.0


def fading_correlation(powers: np.ndarray, positions: np.ndarray | None = None) -> float:
    """Of neighbouring samples, leaving out those with a gap between their `positions`."""
    # The fourth root is nearly Gaussian for the usual laws, so that a few peaks or zeros decide nothing.
    roots = np.sqrt(powers)
    return correlation(np.sqrt(roots, out=roots), None if positions is None else np.diff(positions) == 1)
