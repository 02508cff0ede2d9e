"""The Rician and Nakagami laws under which measured powers are likeliest."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import chndtr, gammainc

from fbljax.model.fading.base import Continuous
from fbljax.model.fading.laws import Nakagami, Rician
from fbljax.numerics.arrays import on_host, xp

_MOST_POINTS = 20_000  # of the sorted samples, which then stand for their neighbours
_LARGEST = 1e4  # k or shape, at which the gain varies by a twentieth of a decibel
_SCANNED = 25


class Fit(NamedTuple):
    """`distance` is the largest gap between the law's distribution function and that of the samples."""

    parameter: float
    distance: float


class Fits(NamedTuple):
    rician: Fit
    nakagami: Fit


def best_fits(powers: np.ndarray) -> Fits | None:
    """Gains of zero, which neither law has, are left out. None if the others do not vary."""
    gains = np.sort(powers[powers > 0])
    if gains[0] == gains[-1]:
        return None
    gains /= gains.mean()  # the likeliest mean of either law is that of the samples
    count = min(gains.size, _MOST_POINTS)
    gains = gains[((np.arange(count) + 0.5) * gains.size / count).astype(int)]
    k = _likeliest(lambda x: Rician(k=x), gains, 0)
    shape = _likeliest(lambda x: Nakagami(shape=x), gains, 0.5)

    def distance(chances: np.ndarray) -> float:
        return float(np.abs(chances - (np.arange(count) + 0.5) / count).max() + 0.5 / count)

    return Fits(
        Fit(k, distance(chndtr(2 * (1 + k) * gains, 2, 2 * k))),
        Fit(shape, distance(gammainc(shape, shape * gains))),
    )


def _likeliest(law: Callable[[float], Continuous], gains: np.ndarray, least: float) -> float:
    logs = np.log(gains)

    def loss(x: float) -> float:
        candidate = law(least + math.expm1(x))
        with on_host():
            return -float(candidate.log_density(xp.asarray(logs)).mean())

    trials = np.linspace(0, math.log1p(_LARGEST - least) - 1e-9, _SCANNED)
    best = int(np.argmin(list(map(loss, trials))))
    bounds = trials[max(best - 1, 0)], trials[min(best + 1, _SCANNED - 1)]
    found = minimize_scalar(loss, bounds=bounds, method="bounded")
    return least + (math.expm1(found.x) if found.fun < loss(0) - 1e-7 else 0.0)
