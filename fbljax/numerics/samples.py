"""Large weighted samples, reduced to a few thousand points that give nearly the same averages."""

import numpy as np

_MOST_POINTS = 8192


def condense(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At most `_MOST_POINTS` points. `points` are sorted and distinct, and the first may be −inf.

    Each narrow bin is replaced by its two-point Gauss rule, which keeps four moments, has positive weights,
    and leaves a bin of one or two points as it was.
    """
    if points.size <= _MOST_POINTS:
        return points, weights
    skip = int(points[0] == -np.inf)
    x, w, most = points[skip:], weights[skip:], _MOST_POINTS // 2 - 1

    def bins(width: float) -> np.ndarray:
        return np.flatnonzero(np.diff(np.floor((x - x[0]) / width), prepend=-1))

    # Sparse tails leave bins empty, and the ones saved go to make the rest narrower.
    width = (x[-1] - x[0]) / (most - 1)
    starts = bins(width)
    for _ in range(3):
        width *= starts.size / most * 1.02
        if (finer := bins(width)).size > most:
            break
        starts = finer

    mass = np.add.reduceat(w, starts)
    mean = np.add.reduceat(w * x, starts) / mass
    offset = x - np.repeat(mean, np.diff(starts, append=x.size))
    second = w * offset * offset
    variance = np.add.reduceat(second, starts) / mass + 1e-300
    lean = np.add.reduceat(second * offset, starts) / mass / variance / 2
    radius = np.sqrt(variance + lean * lean)
    pairs = mean[:, None] + lean[:, None] + radius[:, None] * [-1, 1]
    shares = mass[:, None] * np.maximum(1 - (lean / radius)[:, None] * [-1, 1], 0) / 2
    return np.r_[points[:skip], pairs.ravel()], np.r_[weights[:skip], shares.ravel()]
